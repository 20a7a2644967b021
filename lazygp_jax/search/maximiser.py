"""Feeds the model and the criterion to `bo`'s compiled maximiser."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lazygp_jax.acquisition.maximiser import Maxima
from lazygp_jax.bo import proposal
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.runtime.jit import as_key, draw_key_data, quick_jit
from lazygp_jax.search import criteria
from lazygp_jax.search.constrained import ConstrainedSearch
from lazygp_jax.search.options import Options
from lazygp_jax.search.prior import Prior
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.proposers.move import Move
from lazygp_jax.search.surrogates.model import Model
from lazygp_jax.search.surrogates.training import TrainingData


def _propose_from(key_data: jax.Array, *arguments: Any, n_starts: int) -> Maxima:
    return proposal.propose(as_key(key_data), *arguments, n_starts)  # type: ignore[call-arg]


_propose = quick_jit(_propose_from, static_argnames="n_starts")


class Maximiser:
    def __init__(
        self, problem: Problem, options: Options, model: Model, past: Prior | None
    ) -> None:
        self._problem, self._model, self._n_starts = problem, model, options.n_starts
        self._criterion = criteria.chain(problem, options, model, past)

    @functools.cached_property
    def _constrained(self) -> ConstrainedSearch:
        return ConstrainedSearch(self._problem.space, self._model.domain)

    def maxima(
        self, history: History, move: Move, rng: np.random.Generator, count: int
    ) -> Iterator[tuple[np.ndarray, bool, np.ndarray]]:
        """The best points first: their coordinates, whether a local maximum, loss quantiles."""
        model, dtype = self._model, self._model.dtype
        with model.settings(len(move.data.x)):
            seen = model.condition(move.data, move.fit, is_local=move.frame is not None)
            criterion = self._criterion(criteria.Step(history, seen, move))
            if move.frame and move.points is not None:
                drawn = np.asarray(model.domain.snap(move.points))
                losses, utility = seen.inspect(criterion, move.frame.encode(drawn), len(drawn))
                return ((drawn[i], False, losses[i, 0]) for i in np.argsort(-utility))
            n_starts = max(self._n_starts, 2 ** math.ceil(math.log2(2 * count)))

            def within(region: proposal.Region) -> Maxima:
                arguments = draw_key_data(rng), seen.outputs, model.domain, criterion, region
                return jax.tree.map(np.asarray, _propose(*arguments, n_starts=n_starts))

            region = proposal.Region(move.lower.astype(dtype), move.upper.astype(dtype))
            x, score, is_peak, gaps = (
                self._constrained.maximize(within, region, move.data, history.n_objectives, rng)
                if self._problem.space.constraints
                else within(region)
            )
        usable = np.isfinite(score) & np.isfinite(x).all(axis=1)
        points = np.asarray(x[usable], float)
        return zip(points, is_peak[usable], seen.losses(gaps[usable])[:, 0], strict=True)

    def log_utility(
        self, history: History, data: TrainingData, fit: KernelFit, margin: float, x: np.ndarray
    ) -> np.ndarray:
        """What a step over the whole space would maximise, at x [m, d]."""
        model, space = self._model, self._problem.space
        with model.settings(len(data.x)):
            seen = model.condition(data, fit)
            move = Move(space.lower, space.upper, data, fit, margin)
            return seen.inspect(self._criterion(criteria.Step(history, seen, move)), x)[1]
