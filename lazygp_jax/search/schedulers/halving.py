"""Asynchronous successive halving: at each rung, only the best third goes on."""

from __future__ import annotations

import math

from lazygp_jax.core.decisions import Outlook
from lazygp_jax.core.history import Curve, History
from lazygp_jax.search.schedulers.base import Limits, Rule, loss_at, losses_at

_REDUCTION = 3  # the usual one, as in Hyperband


class _Halving:
    def __init__(self, limits: Limits) -> None:
        self._first = max(limits.grace_steps + 1, limits.max_steps // 100) / limits.max_steps

    def _rung(self, progress: float) -> int:
        return math.floor(math.log(progress / self._first, _REDUCTION) + 1e-9) if progress else -1

    def __call__(self, curve: Curve, history: History) -> str | None:
        rung, before = self._rung(curve.progress), [0, *curve.steps[-2:]][-2]
        if rung < 0 or rung == self._rung(curve.progress * before / curve.steps[-1]):
            return None
        others = losses_at(curve.progress, history)
        own = loss_at(curve, curve.progress, history)
        if sum(loss < own for loss in others) >= max(1, (len(others) + 1) // _REDUCTION):
            return "it was not in the best third of the runs at this rung"
        return None

    def choose(self, history: History, outlook: Outlook) -> int | None:
        """From the highest rung down, the best paused run that is now in the best third."""
        rungs: dict[int, list[tuple[float, int, float]]] = {}
        for trial_id, place in history.paused.items():
            if trial_id not in outlook.busy and (curve := history.results[place].curve):
                own = loss_at(curve, curve.progress, history)
                rungs.setdefault(self._rung(curve.progress), []).append(
                    (own, trial_id, curve.progress)
                )
        for rung in sorted(rungs, reverse=True):
            own, trial_id, progress = min(rungs[rung])
            losses = losses_at(progress, history)
            if sum(loss < own for loss in losses) < len(losses) // _REDUCTION:
                return trial_id
        return None


def build(limits: Limits) -> Rule:
    return _Halving(limits)
