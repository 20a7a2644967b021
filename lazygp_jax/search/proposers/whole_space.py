"""The usual step: the acquisition's maximum over the whole space."""

from __future__ import annotations

import itertools

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.search.acquisition import batch
from lazygp_jax.search.acquisition.move import Move
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Fitted, ModelProposer, Request, Setup

_DISTINCT_PEAKS = 0.02  # the least distance, in the unit cube, between two peaks of one batch


class Climber:
    """Turns a move into trials. The proposers that use the model share it."""

    def __init__(self, setup: Setup) -> None:
        self._space = setup.problem.space
        self._acquisition = setup.acquisition
        self._takes_peaks = setup.options.batch == "peaks"

    def usual(self, request: Request, model: Fitted) -> Move:
        lower, upper = design.pinned(self._space, request.fixed)
        return Move(lower, upper, model.data, model.fit, self._acquisition.margin(request.history))

    def _batch(self, request: Request, move: Move) -> list[Start]:
        history = request.history
        found = self._acquisition.maximiser.candidates(history, move, request.rng, request.batch)

        def is_open(row: int) -> bool:
            return design.is_open(history, self._space.decode(found.x[row]))

        rows = itertools.islice(batch.apart(self._space, move, found, is_open), request.batch)
        return [Start(self._space.decode(found.x[r]), "model", found.losses[r]) for r in rows]

    def best(self, request: Request, move: Move, at_most: int) -> list[Start]:
        """The best untried point and, in a batch of peaks, other local maxima."""
        if request.batch > 1:
            return self._batch(request, move)
        count = at_most if self._takes_peaks else 1
        maxima = self._acquisition.maximiser.maxima(request.history, move, request.rng, count)
        chosen: list[Start] = []
        places: list[np.ndarray] = []
        for x, is_peak, forecast in maxima:
            if places and not (is_peak and np.abs(x - places).max(1).min() > _DISTINCT_PEAKS):
                continue
            params = self._space.decode(x)
            if design.is_open(request.history, params):
                chosen.append(Start(params, "model", forecast))
                places.append(x)
            if len(chosen) == count:
                break
        return chosen


def build(setup: Setup) -> ModelProposer | None:
    climber = Climber(setup)

    def propose(request: Request, model: Fitted) -> list[Start]:
        return climber.best(request, climber.usual(request, model), request.at_most)

    return ModelProposer(propose) if setup.options.strategy == "gp" else None
