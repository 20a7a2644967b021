"""Stops a run when its forecast makes a new one the better bet."""

from __future__ import annotations

from lazygp_jax.core.history import Curve, History
from lazygp_jax.search.schedulers.base import Limits, Rule
from lazygp_jax.search.surrogates.forecast import Forecaster


def build(limits: Limits) -> Rule:
    forecaster = Forecaster(limits.max_steps)

    def rule(curve: Curve, history: History) -> str | None:
        before = curve.steps[-2] if len(curve.steps) > 1 else 0
        is_new_look = forecaster.look(curve.steps[-1], curve) > forecaster.look(before, curve)
        if is_new_look and not forecaster.is_worth_continuing(curve, history):
            return "it was unlikely to improve enough on the best"
        return None

    return rule
