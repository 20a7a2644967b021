"""Asynchronous successive halving: at each rung, only the best third goes on."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence

from lazygp_jax.core import contexts
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.decisions import Outlook, Stop
from lazygp_jax.core.history import History
from lazygp_jax.search.schedulers.base import ROUNDING, Limits, Policy, loss_at, losses_at

_REDUCTION = 3  # the usual one, as in Hyperband
_MOST_SAVING = 100  # the first rung is at about a hundredth of a run, or later


class Halving(Policy):
    can_resume = True

    def __init__(self, limits: Limits) -> None:
        first_step = max(limits.grace_steps + 1, limits.max_steps // _MOST_SAVING)
        self._first_rung = first_step / limits.max_steps

    def _rung(self, progress: float) -> int:
        if not progress:
            return -1
        return math.floor(math.log(progress / self._first_rung, _REDUCTION) + ROUNDING)

    def _has_reached_a_rung(self, curve: Curve) -> bool:
        rung = self._rung(curve.progress)
        step_before = curve.steps[-2] if len(curve.steps) > 1 else 0
        return rung >= 0 and rung != self._rung(curve.progress * step_before / curve.steps[-1])

    def judge(self, curve: Curve, history: History, outlook: Outlook) -> Stop | None:
        return self.judge_all([curve], history, outlook)[0]

    def judge_all(
        self, runs: Sequence[Curve], history: History, outlook: Outlook
    ) -> list[Stop | None]:
        rivals: dict[tuple[int, float], list[float]] = {}  # by context and progress, sorted

        def is_behind(curve: Curve) -> bool:
            where = contexts.number_of(history, curve.params), curve.progress
            if where not in rivals:
                rivals[where] = sorted(losses_at(curve.progress, curve.params, history))
            n_ahead = bisect.bisect_left(rivals[where], loss_at(curve, curve.progress, history))
            return n_ahead >= max(1, (len(rivals[where]) + 1) // _REDUCTION)

        stop = Stop("it was not in the best third of the runs at this rung")
        return [stop if self._has_reached_a_rung(c) and is_behind(c) else None for c in runs]

    def choose(self, history: History, outlook: Outlook) -> int | None:
        """From the highest rung down, the best paused run that is now in the best third."""
        rungs: dict[tuple[int, int], list[tuple[float, int, float]]] = {}
        for trial_id, place in history.paused.items():
            curve = history.results[place].curve
            if curve and trial_id not in outlook.busy:
                paused = loss_at(curve, curve.progress, history), trial_id, curve.progress
                context = contexts.number_of(history, curve.params)
                rungs.setdefault((self._rung(curve.progress), context), []).append(paused)
        for rung in sorted(rungs, reverse=True):
            own, trial_id, progress = min(rungs[rung])
            losses = losses_at(progress, history.results[history.paused[trial_id]].params, history)
            if sum(loss < own for loss in losses) < len(losses) // _REDUCTION:
                return trial_id
        return None
