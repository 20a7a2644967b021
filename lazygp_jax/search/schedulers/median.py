"""Stops a run that is worse than the median of the earlier ones at the same step."""

from __future__ import annotations

import statistics

from lazygp_jax.core.history import Curve, History
from lazygp_jax.search.schedulers.base import Limits, Rule, losses_at

_RUNS_FOR_A_MEDIAN = 5


def build(limits: Limits) -> Rule:
    def rule(curve: Curve, history: History) -> str | None:
        others = losses_at(curve.steps[-1], history)
        if len(others) >= _RUNS_FOR_A_MEDIAN and curve.losses[-1] > statistics.median(others):
            return "it was worse than the median run at this step"
        return None

    return rule
