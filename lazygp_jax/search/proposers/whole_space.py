"""The usual step: the acquisition's maximum over the whole space."""

from __future__ import annotations

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.search.proposers.move import Move

_DISTINCT_PEAKS = 0.02  # the least distance, in the unit cube, between two peaks of one batch


class Climber:
    """Turns a move into trials. The proposers that use the model share it."""

    def __init__(self, setup: Setup) -> None:
        self._space, self._acquisition = setup.problem.space, setup.acquisition
        self._takes_peaks = setup.options.batch == "peaks"

    def usual(self, request: Request) -> Move:
        data, history = request.data, request.history
        lower, upper = design.pinned(self._space, request.fixed)
        assert history.fit is not None
        return Move(lower, upper, data, history.fit, self._acquisition.margin(history))

    def best(self, request: Request, move: Move, at_most: int) -> list[Start]:
        """The best untried point and, in a batch of peaks, other local maxima."""
        history, count = request.history, at_most if self._takes_peaks else 1
        chosen: list[Start] = []
        places: list[np.ndarray] = []
        for x, is_peak, forecast in self._acquisition.maximiser.maxima(
            history, move, request.rng, count
        ):
            if places and not (is_peak and np.abs(x - places).max(1).min() > _DISTINCT_PEAKS):
                continue
            if design.is_open(history, params := self._space.decode(x)):
                chosen.append(Start(params, "model", forecast))
                places.append(x)
            if len(chosen) == count:
                break
        return chosen


def build(setup: Setup) -> Proposer | None:
    climber = Climber(setup)

    def propose(request: Request) -> list[Start]:
        return climber.best(request, climber.usual(request), request.at_most)

    return propose if setup.options.strategy == "gp" else None
