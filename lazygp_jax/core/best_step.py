"""A run's result under result="best"."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from lazygp_jax.core import ranking
from lazygp_jax.core.goal import Goal, Metrics
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Params


class _Candidate(NamedTuple):
    step: int | None  # None for what the run returned
    metrics: dict[str, float]


def result(trial: Trial, goal: Goal) -> tuple[float, dict[str, float]]:
    """The value and metrics of its best step, among those that meet the constraints if any does."""
    objective = goal.objectives[0]
    best = _best(trial, goal, _candidates(trial, goal)).metrics
    is_named = objective in trial.metrics
    return best[objective], best if is_named else trial.metrics


def step(trial: Trial, goal: Goal) -> int | None:
    """The best of those that it has reported."""
    return _best(trial, goal, list(_steps(trial, goal))).step if trial.step else None


def value(trial: Trial, goal: Goal) -> float:
    """At that step, of a trial that has a curve."""
    if trial._curve and not goal.constraints:
        return goal.signs[0] * min(trial._curve.losses)
    return _best(trial, goal, list(_steps(trial, goal))).metrics[goal.objectives[0]]


def rank(params: Params, goal: Goal, metrics: Metrics) -> tuple[bool, float]:
    """Of a step with these metrics. Less is better, and the first step wins a tie."""
    margins = goal.margins(params, metrics)
    return ranking.key(goal.losses(metrics)[0], ranking.is_feasible(margins))


def ranks(trial: Trial, goal: Goal) -> dict[int, tuple[bool, float]]:
    steps = _steps(trial, goal)
    return {each.step: rank(trial._params, goal, each.metrics) for each in steps if each.step}


def _best(trial: Trial, goal: Goal, candidates: list[_Candidate]) -> _Candidate:
    return min(candidates, key=lambda each: rank(trial._params, goal, each.metrics))


def _steps(trial: Trial, goal: Goal) -> Iterator[_Candidate]:
    """The run's latest metrics fill in those that a step lacks."""
    by_step = trial._step_metrics or {}
    for number, reported in trial.curve:
        own = by_step.get(number, {}) | {goal.objectives[0]: reported}
        yield _Candidate(number, trial.metrics | own)


def _candidates(trial: Trial, goal: Goal) -> list[_Candidate]:
    """What it returned competes too."""
    objective = goal.objectives[0]
    others_are_limited = any(name != objective for name in goal.limited)
    if trial.origin == "imported" and objective in trial.metrics and others_are_limited:
        return [_Candidate(None, trial.metrics)]  # its other steps may have broken the constraints
    candidates = list(_steps(trial, goal))
    if trial.value is not None and not _repeats_a_step(trial, goal):
        candidates.append(_Candidate(None, trial.metrics | {objective: trial.value}))
    return candidates


def _repeats_a_step(trial: Trial, goal: Goal) -> bool:
    """Whether it returned some step's value, and nothing new about the constraints. That value must
    not pass for feasible by the metrics of the last step."""
    last = (trial._step_metrics or {}).get(trial.step or 0, {})
    others = [name for name in goal.limited if name != goal.objectives[0]]
    is_news = any(trial.metrics.get(name) != last.get(name) for name in others)
    return not is_news and any(reported == trial.value for _, reported in trial.curve)
