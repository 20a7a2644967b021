"""A run's result under result="best"."""

from __future__ import annotations

from lazygp_jax.core import ranking
from lazygp_jax.core.goal import Goal
from lazygp_jax.core.trial import Trial


def result(trial: Trial, goal: Goal) -> tuple[float, dict[str, float]]:
    """The value and metrics of its best step, among those that meet the constraints if any does."""
    objective = goal.objectives[0]

    def rank(metrics: dict[str, float]) -> tuple[bool, float]:
        margins = goal.margins(trial.flat_params, metrics)
        return ranking.key(goal.signs[0] * metrics[objective], ranking.is_feasible(margins))

    best = min(_candidates(trial, goal), key=rank)
    is_named = objective in trial.metrics
    return best[objective], best if is_named else trial.metrics


def _candidates(trial: Trial, goal: Goal) -> list[dict[str, float]]:
    """What it returned competes too, and its metrics fill in those that no step has."""
    objective = goal.objectives[0]
    others_are_limited = any(name != objective for name in goal.limited)
    if trial.origin == "imported" and objective in trial.metrics and others_are_limited:
        return [trial.metrics]  # whether its other steps met the constraints is unknown
    by_step = trial._step_metrics or {}
    candidates = [
        trial.metrics | by_step.get(step, {}) | {objective: value} for step, value in trial.curve
    ]
    if trial.value is not None:
        candidates.append(trial.metrics | {objective: trial.value})
    return candidates
