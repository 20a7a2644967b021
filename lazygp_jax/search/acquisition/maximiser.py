"""Feeds the model and the criterion to `bo`'s compiled maximiser."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from lazygp_jax.acquisition import functions
from lazygp_jax.acquisition.maximiser import Maxima
from lazygp_jax.bo import criteria, proposal
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.runtime import isolation
from lazygp_jax.runtime.jit import as_key, draw_key_data, quick_jit
from lazygp_jax.search.acquisition import batch, reverting
from lazygp_jax.search.acquisition.constrained import ConstrainedSearch
from lazygp_jax.search.acquisition.links import Link, LinkSetup, Step
from lazygp_jax.search.acquisition.move import Move
from lazygp_jax.search.surrogates.model import BLOCK
from lazygp_jax.search.surrogates.training import TrainingData


def _propose_from(key_data: jax.Array, *arguments: Any, n_starts: int) -> Maxima:
    return proposal.propose(as_key(key_data), *arguments, n_starts)  # type: ignore[call-arg]


_propose = quick_jit(_propose_from, static_argnames="n_starts")

Candidate = tuple[np.ndarray, bool, np.ndarray]  # coordinates, whether a peak, loss quantiles


class Maximiser:
    def __init__(self, setup: LinkSetup, links: Sequence[Callable[[LinkSetup], Any]]) -> None:
        options = setup.options
        self._space = setup.problem.space
        self._model = setup.model
        self._n_starts = options.n_starts
        self._keeps_defaults = bool(setup.prior and self._space.defaults)
        number = setup.model.dtype.type
        self._acquisition = functions.bound(
            options.part("acquisition"), xi=number(options.xi), beta=number(options.beta)
        )
        built = [build(setup) for build in links]
        self._links: list[Link] = [link for link in built if link]

    @functools.cached_property
    def _constrained(self) -> ConstrainedSearch:
        return ConstrainedSearch(self._space, self._model.domain)

    def _criterion(self, step: Step) -> criteria.Criterion:
        margin = self._model.dtype.type(step.move.margin)
        criterion: criteria.Criterion
        criterion = criteria.Improvement(self._acquisition, margin, np.bool_(step.move.explore))
        for link in self._links:
            criterion = link(criterion, step)
        return criterion

    @isolation.outside_any_mesh
    def maxima(
        self, history: History, move: Move, rng: np.random.Generator, count: int
    ) -> Iterator[Candidate]:
        """The best points first."""
        model = self._model
        with model.settings(len(move.data.x)):
            seen = model.condition(move.data, move.fit, is_local=move.frame is not None)
            step = Step(history, seen, move)
            criterion = self._criterion(step)
            if move.frame and move.points is not None:
                drawn = np.asarray(model.domain.snap(move.points))
                losses, utility = seen.inspect(criterion, move.frame.encode(drawn), len(drawn))
                found = [(drawn[i], False, losses[i, 0]) for i in np.argsort(-utility)]
            else:
                found = self._climbed(step, criterion, rng, count)
            if self._keeps_defaults:
                found[:count] = [self._reverted(step, criterion, each) for each in found[:count]]
        return iter(found)

    @isolation.outside_any_mesh
    def candidates(
        self, history: History, move: Move, rng: np.random.Generator, count: int
    ) -> batch.Candidates:
        """Enough to choose `count` trials from."""
        data = move.data._replace(is_for_a_batch=True)
        with self._model.settings(len(data.x)):
            seen = self._model.condition(data, move.fit, is_local=move.frame is not None)
            step = Step(history, seen, move)
            criterion = self._criterion(step)
            x = move.points
            if x is None:
                peaks = [peak for peak, *_ in self._climbed(step, criterion, rng, 1)]
                if not peaks:
                    peaks = [(move.lower + move.upper) / 2]
                wanted = max(batch.CANDIDATES_PER_TRIAL * count, len(peaks))
                n_candidates = BLOCK * math.ceil(wanted / BLOCK)
                x = batch.around(self._space, move, np.array(peaks), rng, n_candidates)
            x = batch.snapped(self._space, x)
            losses, utility = seen.inspect(criterion, move.frame.encode(x) if move.frame else x)
        return batch.Candidates(x, utility, losses[:, 0])

    def _climbed(
        self, step: Step, criterion: criteria.Criterion, rng: np.random.Generator, count: int
    ) -> list[Candidate]:
        model = self._model
        history, seen, move = step
        # A power of two, so that few sizes of batch need a compilation of their own.
        n_starts = max(self._n_starts, 2 ** math.ceil(math.log2(2 * count)))

        def within(region: proposal.Region) -> Maxima:
            arguments = draw_key_data(rng), seen.outputs, model.domain, criterion, region
            return jax.tree.map(np.asarray, _propose(*arguments, n_starts=n_starts))

        box = proposal.Region(move.lower.astype(model.dtype), move.upper.astype(model.dtype))
        if self._space.constraints:
            found = self._constrained.maximize(within, box, move.data, history.n_objectives, rng)
        else:
            found = within(box)
        x, score, is_peak, gaps = found
        usable = np.isfinite(score) & np.isfinite(x).all(axis=1)
        points = np.asarray(x[usable], float)
        return list(zip(points, is_peak[usable], seen.losses(gaps[usable])[:, 0], strict=True))

    def _reverted(self, step: Step, criterion: criteria.Criterion, given: Candidate) -> Candidate:
        history, seen, move = step
        x, is_peak, _ = given

        def inspect(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = move.frame.encode(points) if move.frame else points
            losses, utility = seen.inspect(criterion, points, len(self._space) + 1)
            return losses[:, 0], utility

        found = reverting.reverted(history, move, x, inspect)
        return given if found is None else (found[0], is_peak, found[1])

    @isolation.outside_any_mesh
    def log_utility(
        self, history: History, data: TrainingData, fit: KernelFit, margin: float, x: np.ndarray
    ) -> np.ndarray:
        """What a step over the whole space would maximise, at x [m, d]."""
        with self._model.settings(len(data.x)):
            seen = self._model.condition(data, fit)
            move = Move(self._space.lower, self._space.upper, data, fit, margin)
            return seen.inspect(self._criterion(Step(history, seen, move)), x)[1]
