"""What the controller can decide."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lazygp_jax.space.encoding import Params

_OVERSHOOT = 0.05
_ROUNDING = 1e-3  # of an expected cost, so that the last run that just fits is made


@dataclass(frozen=True)
class Start:
    """Begin a new trial."""

    params: Params
    origin: str
    forecast: np.ndarray | None = None  # the loss's lower bound, median and upper bound
    proposer: str | None = None
    is_full_run: bool = False  # it is to be let finish, whatever its values
    seed_of: int | None = None  # an id whose seed it takes, so that several runs can share one


@dataclass(frozen=True)
class Resume:
    """Go on with a trial that was paused or interrupted."""

    trial_id: int


@dataclass(frozen=True)
class GoOn:
    """Let the run take its next step."""


@dataclass(frozen=True)
class Stop:
    """End the run for good."""

    reason: str
    forecast: tuple[float, ...] = ()  # the final loss's bounds and median, as for a `Start`
    to_beat: float = math.nan
    constraint: int | None = None  # the place, among those on metrics, of the one that is the cause


@dataclass(frozen=True)
class Pause:
    """End the run for now. It may be resumed."""

    reason: str
    forecast: tuple[float, ...] = ()
    to_beat: float = math.nan
    constraint: int | None = None


Verdict = GoOn | Stop | Pause  # the answer to a report


@dataclass(frozen=True)
class Outlook:
    """What the caller's limits leave."""

    new_trials: float = math.inf
    steps: float = math.inf
    seconds: float = math.inf  # of trial time
    busy: frozenset[int] = frozenset()  # trials whose earlier runs have yet to end
    agenda: tuple[Start, ...] | None = None  # what to start, if the search is not to be asked
    total_cost: float = math.inf  # the study's limit, in the unit that runs report
    cost: float = math.inf  # what is left of it, once the runs under way have ended
    width: int = 0  # of a population, whose new trials are chosen together

    @property
    def overshoot(self) -> float:
        """The most by which an unlucky run may take the study past its limit."""
        return _OVERSHOOT * self.total_cost

    def has_room_for(self, expected: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        return (expected <= self.cost * (1 + _ROUNDING)) & (at_most <= self.cost + self.overshoot)
