"""Stops a run that is worse than the median of the earlier ones at the same step."""

from __future__ import annotations

import statistics

from lazygp_jax.core.curve import Curve
from lazygp_jax.core.history import History
from lazygp_jax.search.schedulers.base import Limits, Rule, loss_at, losses_at

_RUNS_FOR_A_MEDIAN = 5  # as in Optuna's rule


def build(limits: Limits) -> Rule:
    def rule(curve: Curve, history: History) -> str | None:
        others = losses_at(curve.progress, curve.params, history)
        own = loss_at(curve, curve.progress, history)
        if len(others) >= _RUNS_FOR_A_MEDIAN and own > statistics.median(others):
            return "it was worse than the median run at this step"
        return None

    return rule
