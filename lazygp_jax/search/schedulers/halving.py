"""Asynchronous successive halving: at each rung, only the best third goes on."""

from __future__ import annotations

import math

from lazygp_jax.core.history import Curve, History
from lazygp_jax.search.schedulers.base import Limits, Rule, losses_at

_REDUCTION = 3


def build(limits: Limits) -> Rule:
    first_rung = max(limits.grace_steps + 1, limits.max_steps // 100)

    def rungs_passed(step: int) -> int:
        return math.floor(math.log(step / first_rung, _REDUCTION) + 1e-9) if step else -1

    def rule(curve: Curve, history: History) -> str | None:
        rung = rungs_passed(curve.steps[-1])
        if rung < 0 or (len(curve.steps) > 1 and rung == rungs_passed(curve.steps[-2])):
            return None
        others = losses_at(first_rung * _REDUCTION**rung, history)
        ahead = sum(loss < curve.losses[-1] for loss in others)
        if ahead >= max(1, (len(others) + 1) // _REDUCTION):
            return "it was not in the best third of the runs at this rung"
        return None

    return rule
