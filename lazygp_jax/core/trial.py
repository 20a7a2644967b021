"""What a study hands out and hands back."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from lazygp_jax.core.curve import Curve
from lazygp_jax.core.gain import Gain
from lazygp_jax.core.home import Home
from lazygp_jax.core.notes import Notes
from lazygp_jax.core.state import State
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params

T = TypeVar("T")
Basis = Literal["confirmation", "model", "single run"]

_SECONDS_A_MINUTE = 60
_MINUTES_AN_HOUR = 60
_HUNDREDTH = 0.01


class Prediction(NamedTuple, Generic[T]):
    """The median and the central 95% interval of the noise-free objective, in its own units."""

    median: T
    lower: T
    upper: T

    @staticmethod
    def of_losses(quantiles: Any, sign: int) -> Prediction:
        """From the loss's quantiles [..., 3], where sign * value is the loss."""
        values = sign * quantiles.T
        lower, median, upper = values if sign > 0 else values[::-1]
        return Prediction(median, lower, upper)


class _Recommended(NamedTuple):
    trial: Trial | None
    params: Params
    median: float
    lower: float
    upper: float


class Recommendation(_Recommended):
    """A study's answer. It unpacks as its first five attributes.

    Attributes:
        trial: the run of these params whose folder holds the model, if any of them has a folder.
            With a `Scale` it is None, until they have been run at the target.
        params: the params to use.
        median, lower, upper: their mean result over seeds, and its 95% interval.
        basis: what the figure rests on: "confirmation", "model" or "single run".
        gain: how much better they are than the defaults, once those have a result.
    """

    basis: Basis = "model"  # also of one that was pickled without it
    gain: Gain | None = None

    def __new__(
        cls,
        trial: Trial | None,
        params: Params,
        median: float,
        lower: float,
        upper: float,
        basis: Basis = "model",
        gain: Gain | None = None,
    ) -> Recommendation:
        made = super().__new__(cls, trial, params, median, lower, upper)
        made.basis = basis
        made.gain = gain
        return made

    @property
    def flat_params(self) -> Params:
        """`params`, with dotted names if the space is nested."""
        return self.trial.flat_params if self.trial else nesting.flattened(self.params)

    def _replace(self, **changes: Any) -> Recommendation:  # type: ignore[override]
        further = {"basis": self.basis, "gain": self.gain}
        return Recommendation(**{**self._asdict(), **further, **changes})

    def __repr__(self) -> str:
        gain = f", gain={self.gain!r}" if self.gain else ""
        return f"{super().__repr__().removesuffix(')')}, basis={self.basis!r}{gain})"


@dataclass(eq=False, repr=False)
class Trial:
    """One evaluation. The study updates this object as it goes; you can change only its notes.

    Attributes:
        id: its number, from 0. A number is never used twice.
        state: "running", "paused", "complete", "stopped", "failed" or "lost".
        origin: what chose it: "default", "initial", "model", "random", "prior", "repeat",
            "confirm", "enqueued", "retry", "manual", "custom", "added", "imported", or "check" for
            a rerun that tests for an outage.
        proposer: the part of the search that chose it, such as "design" or "trust_region".
        value: the result, if it is complete and the study has one objective. With
            result="best", a stopped trial has one too.
        metrics: its named results. Until it is complete, those that it last reported.
        feasible: whether it meets every constraint, if it is complete.
        grad: the derivatives that came with the result.
        reason: why it was stopped, failed or was lost.
        prediction: what the model expected when it chose this trial.
        created_at, finished_at: seconds since the epoch.
        run_time: seconds spent evaluating it, without its pauses.
        notes: further JSON facts, such as its job. The study stores what you write here.
    """

    id: int
    _params: Params
    origin: str
    created_at: float
    prediction: Prediction[float] | None = None
    state: State = State.RUNNING
    value: float | None = None
    grad: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    finished_at: float | None = None
    run_time: float | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    feasible: bool | None = None
    _curve: Curve | None = None  # shared with the search, so it holds losses
    _sign: int = 1
    proposer: str | None = None
    _home: Home | None = None
    _resumed_at: float | None = None  # when its present run began, if that is not its first
    _seconds_before: float = 0.0  # of its earlier runs
    _step_metrics: dict[int, dict[str, float]] | None = None
    _is_nested: bool = False
    _cost: float | None = None  # if its ending has reported one
    _result_number: int = 0  # results are numbered as the study gets them
    _objective: str | None = None  # the name of what last ran it, if that is known
    _seed_of: int | None = None  # the id whose seed it has, if that is not its own
    _resumed_after: tuple[int, ...] = ()  # the steps that it had reported at each resume
    _restarted_without: tuple[str, ...] = ()  # see `events.Restarted`

    def __setattr__(self, name: str, value: Any) -> None:
        own = self.__dict__
        is_in_a_study = hasattr(own.get("notes"), "save")
        if not (is_in_a_study and name in own and name in _RECORDED):
            own[name] = value
        elif name != "notes":
            warnings.warn(
                f"Setting a trial's {name} is not stored. Use study.tell, or study.delete and "
                "study.add; facts of your own go in trial.notes.",
                stacklevel=2,
            )
            own[name] = value
        elif value is not own[name]:
            notes: Notes = own[name]
            notes.replace(dict(value))

    @property
    def params(self) -> Params:
        """A fresh copy, so an objective that pops from it cannot change the record."""
        return nesting.nested(self._params) if self._is_nested else dict(self._params)

    @property
    def flat_params(self) -> Params:
        """`params`, with dotted names if the space is nested."""
        return dict(self._params)

    @property
    def curve(self) -> list[tuple[int, float]]:
        """The steps that it has reported, each with the value of the (first) objective."""
        if not self._curve:
            return []
        pairs = zip(self._curve.steps, self._curve.losses, strict=False)
        return [(step, self._sign * loss) for step, loss in pairs]

    @property
    def step(self) -> int | None:
        """The last step that it has reported."""
        return next(reversed(self._curve.steps), None) if self._curve else None

    @property
    def total(self) -> int | None:
        """How many steps its full run has: the total that it reported, or else `max_steps`."""
        return (self._curve.total or self._curve.planned) if self._curve else None

    @property
    def cost(self) -> float | None:
        """The cost that it last reported, or else its seconds so far."""
        reported = self._reported_cost
        return (self._seconds or self.run_time) if reported is None else reported

    @property
    def _reported_cost(self) -> float | None:
        if self._cost is None and self._curve:
            return self._curve.cost
        return self._cost

    @property
    def _seconds(self) -> float:
        if self.run_time and self.state != State.RUNNING:
            return self.run_time
        at_last_report = self._curve.seconds if self._curve else 0.0
        return max(self._seconds_before, at_last_report)

    def _at_home(self) -> Home:
        if self._home is None:
            raise ValueError("This trial belongs to no study; take it from study.trials.")
        return self._home

    @property
    def directory(self) -> Path:
        """Its own folder, which exists once its run has asked for it."""
        return self._at_home().directory(self.id, make=self.state == State.RUNNING)

    @property
    def seed(self) -> int:
        """What `lgp.current().seed` gives its run."""
        return self._at_home().seed(self.id if self._seed_of is None else self._seed_of)

    @property
    def traceback(self) -> str | None:
        """Where its objective raised, if it did."""
        return self.notes.get("traceback")

    def __repr__(self) -> str:
        is_complete = self.state == State.COMPLETE
        shown: dict[str, Any] = {"id": self.id, "state": self.state}
        if self.step is not None and not is_complete:
            shown["step"] = self.step
        has_metrics = is_complete and self.metrics
        if self.value is not None:
            shown["value"] = self.value
        elif not has_metrics:
            shown |= {"reason": self.reason} if self.reason else {"value": None}
        if has_metrics:
            shown["metrics"] = self.metrics
        if self.feasible is False:
            shown["feasible"] = False
        shown["params"] = self._params
        return f"Trial({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


def _fresh_copy(name: str) -> property:
    """As with `params`, a change to it does not pass for a change to the record."""
    return property(lambda trial: trial.__dict__[name].copy())


_RECORDED = {name for name in Trial.__dataclass_fields__ if not name.startswith("_")}
for _name in ("metrics", "grad"):
    setattr(Trial, _name, _fresh_copy(_name))


def short(value: Any) -> str:
    """A value as tables and labels show it."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if 0 < seconds < _HUNDREDTH:  # two digits, so that it does not pass for none
        return f"{seconds:.{1 - math.floor(math.log10(seconds))}f} s"
    if seconds < _SECONDS_A_MINUTE:
        return f"{seconds:.2f} s"
    all_minutes, rest = divmod(round(seconds), _SECONDS_A_MINUTE)
    hours, minutes = divmod(all_minutes, _MINUTES_AN_HOUR)
    return f"{hours}:{minutes:02}:{rest:02}"
