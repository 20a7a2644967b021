"""What a study is after: which metrics it tunes, which way, and within which limits."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.expressions import Expression
from lazygp_jax.space.parameters import is_finite_number, plain

Metrics = Mapping[str, float]

SIGNS = {"minimize": 1, "maximize": -1}
UNNAMED = "value"  # the metric that a bare direction tunes
_NONE: Metrics = {}
_ONE_GRADIENT = "A study with several objectives takes no gradient, so leave it out."


@dataclass(frozen=True)
class Goal:
    objectives: tuple[str, ...]
    signs: tuple[int, ...]  # sign * value is minimised
    is_named: bool
    constraints: tuple[Expression, ...]  # those that name a metric, and so must be learned
    limited: tuple[str, ...]  # the metrics that they name
    thresholds: dict[str, float]

    @property
    def is_single(self) -> bool:
        return len(self.objectives) == 1

    def losses(self, metrics: Mapping[str, float]) -> list[float]:
        pairs = zip(self.objectives, self.signs, strict=True)
        return [sign * metrics.get(name, math.nan) for name, sign in pairs]

    def margins(self, params: Params, metrics: Mapping[str, float]) -> list[float]:
        """At most 0 where a constraint holds, and NaN where a metric is not known."""
        known = {name: metrics[name] for name in self.limited if name in metrics}
        unknown = set(self.limited) - known.keys()
        return [
            math.nan if unknown & each.names else each.margin(known | params)
            for each in self.constraints
        ]

    def threshold_losses(self) -> list[float | None] | None:
        if not self.thresholds:
            return None
        return [None if math.isnan(loss) else loss for loss in self.losses(self.thresholds)]

    def named(self, result: outcome.Value) -> dict[str, float]:
        if isinstance(result, dict):
            return result
        return {self.objectives[0] if self.is_single else UNNAMED: result}

    def check(self, metrics: Mapping[str, float], needed: Iterable[str]) -> None:
        for name in needed:
            if name in metrics:
                continue
            came = ", ".join(f"{key}={value!r}" for key, value in metrics.items()) or "nothing"
            close = difflib.get_close_matches(name, metrics, 1)
            hint = f" Is {close[0]!r} meant?" if close else ""
            if name == UNNAMED and not self.is_named:
                raise ValueError(
                    f"The result is a dict ({came:.1000}), and the study does not say which metric "
                    "to tune. Return one number, or name it, as in direction={'loss': 'minimize'}."
                )
            raise ValueError(f"The result has no metric {name!r}; it has {came:.1000}.{hint}")

    def judge(self, ending: Ending, reported: Metrics = _NONE) -> Ending:
        """The ending with its value taken from the metrics. ValueError if one is missing.

        A constraint's metric may be among those that the trial has `reported` before.
        """
        if ending.state != State.COMPLETE:
            return ending
        metrics = self.metrics(ending)
        self.check(metrics, self.objectives)
        diverged = [name for name in self.objectives if not math.isfinite(metrics[name])]
        if not diverged:
            self.check({**reported, **metrics}, self.limited)
        if ending.grad and not self.is_single:
            raise ValueError(_ONE_GRADIENT)
        has_names = self.is_named or ending.metrics is not None
        kept = metrics if has_names else None
        if diverged:
            where = f" for {diverged[0]}" if self.is_named else ""
            reason = outcome.divergence(metrics[diverged[0]], where).reason
            return _failed(ending, reason, kept)
        if not has_names:
            return ending  # a bare number is its own value
        value = metrics[self.objectives[0]] if self.is_single else None
        return ending.changed(value=value, metrics=kept)

    def metrics(self, ending: Ending) -> dict[str, float]:
        bare = {} if ending.value is None else self.named(ending.value)
        return bare | (ending.metrics or {})

    def settle(self, ending: Ending, reported: Metrics = _NONE) -> Ending:
        """Like `judge`, but a missing metric fails the trial, which keeps the others."""
        if ending.grad and not self.is_single:
            warning = f"A trial's gradient was dropped. {_ONE_GRADIENT}"
            ending = ending.changed(grad={}).with_warning(warning)
        try:
            return self.judge(ending, reported)
        except ValueError as error:
            return _failed(ending, str(error), self.metrics(ending))


def _failed(ending: Ending, reason: str | None, metrics: dict[str, float] | None) -> Ending:
    return ending.changed(state=State.FAILED, reason=reason, metrics=metrics, value=None, grad={})


def checked(direction: Any, space: Space, learned: Sequence[Expression], thresholds: Any) -> Goal:
    is_named = isinstance(direction, Mapping)
    ways = dict(direction) if is_named else {UNNAMED: direction}
    if not ways or not all(isinstance(way, str) and way in SIGNS for way in ways.values()):
        raise ValueError(
            "direction must be 'minimize' or 'maximize', or a dict that gives one of them for each "
            f"metric to tune, not {direction!r}."
        )
    if not all(isinstance(name, str) and name for name in ways):
        raise ValueError(f"The keys of direction must name metrics, and they are {list(ways)}.")
    limited = {name for each in learned for name in each.names if name not in space}
    return Goal(
        objectives=tuple(map(str.__str__, ways)),
        signs=tuple(SIGNS[way] for way in ways.values()),
        is_named=is_named,
        constraints=tuple(learned),
        limited=tuple(sorted(limited)),
        thresholds=_checked_thresholds({} if thresholds is None else thresholds, list(ways)),
    )


def _checked_thresholds(thresholds: Any, objectives: list[str]) -> dict[str, float]:
    if not isinstance(thresholds, Mapping):
        raise ValueError(
            f"thresholds must be a dict from objectives to numbers, not {thresholds!r}."
        )
    if thresholds and len(objectives) == 1:
        raise ValueError(
            "thresholds are for a study with several objectives. To limit a metric here, give a "
            "constraint such as 'latency <= 20'."
        )
    for name, value in thresholds.items():
        if name not in objectives:
            raise ValueError(f"There is a threshold for {name!r}; the objectives are {objectives}.")
        if not is_finite_number(plain(value)):
            raise ValueError(f"The threshold for {name!r} must be a finite number, not {value!r}.")
    return {name: float(thresholds[name]) for name in objectives if name in thresholds}
