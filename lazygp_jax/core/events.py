"""What can happen in a study. Its whole state is a fold over these.

Times are seconds since the epoch. Values, params and derivatives are in the user's own units and
direction.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from lazygp_jax.core.history import KernelFit
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.trial import Prediction
from lazygp_jax.space.encoding import Params


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """Any event."""


@dataclass(frozen=True, slots=True, kw_only=True)
class TrialEvent(Event):
    """An event of one trial."""

    id: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Created(TrialEvent):
    """A trial's first event: it is `Asked` for or `Added`."""

    time: float
    params: Params  # the active ones, in the space of that time
    origin: str
    proposer: str | None = None
    prediction: Prediction[float] | None = None
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True, kw_only=True)
class Asked(Created):
    """A trial starts."""

    is_full_run: bool = False  # it is to be let finish, whatever its values
    seed_of: int | None = None  # it takes the seed of this id, and not of its own
    owner: str | None = None  # names the claim that shows whether the asking process lives
    objective: str | None = None  # the name of what runs it, if the study is resumable


@dataclass(frozen=True, slots=True, kw_only=True)
class Added(Created):
    """A result comes from elsewhere. Its `time` is when it finished."""

    ending: Ending
    started: float | None = None
    curve: Sequence[Sequence[Any]] = ()  # pairs of a step and a value
    total: int | None = None
    cost: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Reported(TrialEvent):
    """A step of a trial's curve, which replaces any later ones."""

    step: int
    value: float  # of the first objective
    metrics: dict[str, float] | None = None
    total: int | None = None  # the steps of its full run
    cost: float | None = None  # so far, in the user's own unit
    seconds: float | None = None  # since it was started or resumed


@dataclass(frozen=True, slots=True, kw_only=True)
class MetricsKept(TrialEvent):
    """The numbers that came with a result which was refused."""

    metrics: dict[str, float]


@dataclass(frozen=True, slots=True, kw_only=True)
class Ended(TrialEvent):
    """A trial's run ends. One that is paused or lost may be resumed."""

    time: float
    ending: Ending


@dataclass(frozen=True, slots=True, kw_only=True)
class Resumed(TrialEvent):
    """A paused or lost trial runs again, and keeps its curve."""

    time: float
    notes: dict[str, Any] = field(default_factory=dict)
    owner: str | None = None
    objective: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Restarted(TrialEvent):
    """A resumed trial cannot go on from its folder. It drops its curve, and begins again."""

    without: Sequence[str] = ()  # those of its params that the space no longer has


@dataclass(frozen=True, slots=True, kw_only=True)
class Noted(TrialEvent):
    """Some of a trial's notes are set, and some removed."""

    notes: dict[str, Any]
    removed: Sequence[str] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Deleted(TrialEvent):
    """The trial no longer counts, and its id is not used again."""

    time: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Enqueued(Event):
    """A point to try next, which may be partial."""

    params: Params
    time: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Fitted(Event):
    """The kernel from here on."""

    fit: KernelFit
    method: Params | None = None  # in a comparison, whose it is
    time: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Configured(Event):
    """The settings from here on."""

    settings: dict[str, Any]  # as `Settings.plain` gives them
    time: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Unknown(Event):
    """An event of a later release, which says that it may be skipped."""

    content: dict[str, Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class UnknownOfTrial(TrialEvent):
    """An `Unknown` that names a trial, and so moves with it in a repair."""

    content: dict[str, Any]


def deleted_in(events: Iterable[Event]) -> set[int]:
    return {event.id for event in events if isinstance(event, Deleted)}


def trials_in(events: Iterable[Event]) -> set[int]:
    return {event.id for event in events if isinstance(event, TrialEvent)}
