"""All that a strategy may know. A suggestion is a function of this, the seed and a trial number."""

from __future__ import annotations

import collections
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazygp_jax.space.encoding import Params, Space


@dataclass(frozen=True)
class KernelFit:
    """The kernel as fitted to the first `n` results.

    Lengthscales are in each parameter's own units (decades on a log scale, levels for an ordered
    list), so that they outlast a change of range. The rest are in units of the warped results.
    """

    n: int
    lengthscale: dict[str, float]
    variance: float
    noise: float
    mean: float
    slope_noise: float
    offset: float | None


class Observations(NamedTuple):
    x: np.ndarray  # [n, d]
    loss: np.ndarray  # [n], to be minimised; NaN for a failed trial
    slopes: np.ndarray  # [n, d], NaN where unknown


class History:
    """Results in the order told, the points that are running, and the latest fit."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.fit: KernelFit | None = None
        self.pending: dict[int, Params] = {}  # by trial id
        self.n_complete = 0
        self.n_slopes = 0
        self.first_modelled: int | None = None  # the first trial that the model chose
        self._rounds: dict[int, int] = {}  # the last trial started at each number of results
        self._claims: collections.Counter[tuple] = collections.Counter()
        self._results: list[tuple[Params, float, Mapping[str, float]]] = []
        d = len(space)
        self._encoded = Observations(np.empty((0, d)), np.empty(0), np.empty((0, d)))

    def __len__(self) -> int:
        return len(self._results)

    def start(self, trial_id: int, params: Params) -> None:
        self.pending[trial_id] = params
        self._rounds[len(self)] = trial_id
        self._claims[self.space.key(params)] += 1

    def withdraw(self, trial_id: int) -> None:
        self._claims.subtract([self.space.key(self.pending.pop(trial_id))])

    def observe(self, params: Params, loss: float, slopes: Mapping[str, float]) -> None:
        """Record a result to be minimised, or NaN for a failure."""
        self._results.append((params, loss, slopes))
        self._claims[self.space.key(params)] += 1
        self.n_complete += not math.isnan(loss)
        self.n_slopes += len(slopes)

    def retold(self, which: np.ndarray, losses: np.ndarray) -> History:
        """A history of only the results `which`, as if they had come out as `losses`."""
        other = History(self.space)
        other.pending = self.pending
        other._results = [(self._results[i][0], y, {}) for i, y in zip(which, losses, strict=True)]
        x = self.observations().x[which]
        other._encoded = Observations(x, losses, np.full_like(x, np.nan))
        return other

    def epoch(self) -> int:
        """Rounds since the model's first choice. Trials with no result between them are one."""
        first = math.inf if self.first_modelled is None else self.first_modelled
        return sum(last >= first and known < len(self) for known, last in self._rounds.items())

    def is_taken(self, params: Params) -> bool:
        return self._claims[self.space.key(params)] > 0

    def untried(self, wanted: int) -> int:
        """How many points are neither tried nor running, counting no further than `wanted`."""
        if self.space.size is None or self.space.size >= len(self._claims) + wanted:
            return wanted
        return min(wanted, sum(not self.is_taken(params) for params in self.space.grid()))

    def observations(self) -> Observations:
        """The results as arrays. They are encoded on first use, so opening a study stays quick."""
        if new := self._results[len(self._encoded.loss) :]:
            more = (
                self.space.encode([params for params, _, _ in new]),
                np.array([loss for _, loss, _ in new]),
                np.array([self.space.encode_gradient(params, grad) for params, _, grad in new]),
            )
            self._encoded = Observations(
                *map(np.concatenate, zip(self._encoded, more, strict=True))
            )
        return self._encoded
