"""The scheduler that stops nothing, and the one that follows a policy within the user's limits."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np

from lazygp_jax.core.curve import Curve
from lazygp_jax.core.decisions import GoOn, Outlook, Pause, Resume, Stop, Verdict
from lazygp_jax.core.history import History
from lazygp_jax.runtime import float_errors
from lazygp_jax.search import forecasts
from lazygp_jax.search.schedulers.base import RECENT_RUNS, Limits, Policy

_ENDLESS = Outlook()
_EARLY = 0.2  # the share of a run at which users are told how well values predict
_EXPLOSION = 100  # times any rise that the study explains
_EXPLOSION_UNAIDED = 1e4  # more again with no complete run: a first value near 0 is no yardstick
_SCREENING_SHARE = 1 / 4  # of the runs: once so many are stopped, a poor trial is cheap
_PATIENCE_DIVISOR = 10  # a run may give only NaN for a tenth of its length


def has_exploded(curve: Curve, history: History) -> bool:
    first = curve.losses[0]
    rise = curve.losses[-1] - first
    to_beat = history.loss_to_beat(curve.params)
    best = to_beat if math.isfinite(to_beat) else first
    usual = max(abs(first), abs(best), abs(first - best))
    if not rise > _EXPLOSION * usual > 0:
        return False
    recent = [result.curve for result in history.results[-RECENT_RUNS:] if result.curve]
    recoveries = [max(each.losses) - each.losses[-1] for each in recent if each.is_complete]
    return rise > _EXPLOSION * max(recoveries, default=_EXPLOSION_UNAIDED * usual)


class Scheduler:
    can_stop = False

    def __init__(self, max_steps: int | None, caution: str | None = None) -> None:
        self._max_steps = max_steps
        self._caution = caution

    def judge(self, history: History, trial_id: int, outlook: Outlook = _ENDLESS) -> Verdict:
        """What the run should do after its latest report."""
        if self._caution:
            warnings.warn(self._caution, stacklevel=1)
        return GoOn()

    def judge_all(self, history: History, ids: Sequence[int], outlook: Outlook) -> list[Verdict]:
        """For runs that have reported together."""
        return [self.judge(history, trial_id, outlook) for trial_id in ids]

    def resume(self, history: History, outlook: Outlook) -> Resume | None:
        """The paused run that is a better use of the next steps than a new one, if any is."""
        return None

    def cut_short(self, history: History, reason: str) -> Stop | Pause:
        """For a run that must end now: a pause, if this scheduler could resume it."""
        return Stop(reason)

    def awaits_a_value(self, history: History, step: int, total: int | None) -> bool:
        """Whether a run that has given only NaN may yet give a number, as a mean reward does."""
        return True

    def is_full_run_due(self, history: History) -> bool:
        """Whether the next run will be let finish, whatever its curve."""
        return False

    def stops_many(self, history: History) -> bool:
        return False

    def is_screening(self, history: History) -> bool:
        """Whether the next trial, if it is poor, costs only a small part of a full run."""
        return self.stops_many(history) and not self.is_full_run_due(history)

    @float_errors.as_usual()
    def forecast(self, history: History, trial_id: int) -> np.ndarray | None:
        """The 2.5%, 50% and 97.5% quantiles of the loss that a full run of the trial ends with."""
        curve = history.curves.get(trial_id)
        if not (self._max_steps and curve and curve.steps):
            return None
        return forecasts.quantiles(curve, history, self._max_steps)

    @float_errors.as_usual()
    def agreement(self, history: History) -> forecasts.Agreement | None:
        """How well early values have predicted final ones."""
        models = forecasts.models(history, self._max_steps) if self._max_steps else {}
        return forecasts.agreement(models[min(models)], _EARLY) if models else None


class EarlyStopping(Scheduler):
    can_stop = True

    def __init__(self, limits: Limits, policy: Policy) -> None:
        super().__init__(limits.max_steps)
        self._limits = limits
        self._policy = policy
        self._can_pause = limits.resumable and policy.can_resume
        self._can_stop_early = 2 * (limits.grace_steps + 1) < limits.max_steps

    def judge(self, history: History, trial_id: int, outlook: Outlook = _ENDLESS) -> Verdict:
        return self.judge_all(history, [trial_id], outlook)[0]

    @float_errors.as_usual()
    def judge_all(self, history: History, ids: Sequence[int], outlook: Outlook) -> list[Verdict]:
        plain = [self._without_the_policy(history.curves.get(each), history) for each in ids]
        runs = [history.curves[each] for each, known in zip(ids, plain, strict=True) if not known]
        stops = self._policy.judge_all(runs, history, outlook)
        ruled = (self._verdict(*each, history) for each in zip(stops, runs, strict=True))
        return [known or next(ruled) for known in plain]

    def _without_the_policy(self, curve: Curve | None, history: History) -> Verdict | None:
        if not (curve and curve.steps):
            return GoOn()
        if curve.progress >= 1 or curve.is_repeat or history.has_folds:
            return GoOn()
        if has_exploded(curve, history):
            return Stop("its loss exploded")
        if curve.is_full_run:
            return GoOn()
        if curve.steps[-1] <= max(self._limits.grace_steps, curve.resumed_at):
            return GoOn()
        return None

    def _verdict(self, stop: Stop | None, curve: Curve, history: History) -> Verdict:
        if stop is None:
            return GoOn()
        # A paused run has no result, so one that holds the record is stopped, and counts.
        holds_the_record = history.keeps_best and min(curve.losses) < history.loss_to_beat(
            curve.params
        )
        if self._can_pause and not (history.ignores_checkpoints or holds_the_record):
            return Pause(**vars(stop))
        return stop

    def cut_short(self, history: History, reason: str) -> Stop | Pause:
        can_go_on = self._can_pause and not history.ignores_checkpoints
        return Pause(reason) if can_go_on else Stop(reason)

    def resume(self, history: History, outlook: Outlook) -> Resume | None:
        if not (self._can_pause and history.paused):
            return None
        chosen = self._policy.choose(history, outlook)
        return None if chosen is None else Resume(chosen)

    def awaits_a_value(self, history: History, step: int, total: int | None) -> bool:
        """For twice as long as any other run has needed, and for a tenth of a run."""
        first_steps = [r.curve.steps[0] for r in history.results[-RECENT_RUNS:] if r.curve]
        if not first_steps:
            return True
        longest_wait = max(first_steps) - 1
        length = total or self._limits.max_steps
        return step <= max(self._limits.grace_steps, length // _PATIENCE_DIVISOR, 2 * longest_wait)

    def is_full_run_due(self, history: History) -> bool:
        return self._policy.is_full_run_due(history)

    def stops_many(self, history: History) -> bool:
        # Reports alone say nothing: the rule may never fire, or nobody may ask it.
        many_are_stopped = history.n_stopped >= _SCREENING_SHARE * max(len(history), 1)
        return self._can_stop_early and many_are_stopped
