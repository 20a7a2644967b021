"""A run's result under result="best"."""

from __future__ import annotations

from typing import Any

from lazygp_jax.core.goal import Goal
from lazygp_jax.core.trial import Trial


def result(trial: Trial, goal: Goal) -> dict[str, Any]:
    """The value and metrics of its best step, among those that meet the constraints if any does.

    What it returned competes too, and its metrics fill in those that no step has.
    """
    name, sign, by_step = goal.objectives[0], goal.signs[0], trial._step_metrics or {}
    candidates = [trial.metrics | by_step.get(step, {}) | {name: v} for step, v in trial.curve]
    if trial.value is not None:
        candidates.append(trial.metrics | {name: trial.value})

    if trial.origin == "imported" and name in trial.metrics and set(goal.limited) - {name}:
        candidates = [trial.metrics]  # whether its other steps met the constraints is unknown

    def rank(metrics: dict[str, float]) -> tuple[bool, float]:
        is_within = all(margin <= 0 for margin in goal.margins(trial.flat_params, metrics))
        return not is_within, sign * metrics[name]

    best = min(candidates, key=rank)
    return {"value": best[name], "metrics": best if name in trial.metrics else trial.metrics}
