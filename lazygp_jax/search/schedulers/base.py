"""The scheduler that stops nothing, and the one that follows a rule."""

from __future__ import annotations

import bisect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.core.decisions import GoOn, Outlook, Pause, Resume, Stop, Verdict
from lazygp_jax.core.history import Curve, History
from lazygp_jax.runtime import float_errors
from lazygp_jax.search.surrogates.forecast import Agreement, Forecaster

Rule = Callable[[Curve, History], Any]  # a true answer stops the run, and text is its reason
# A rule that also has `choose(history, outlook)`, which gives a paused trial's id or None, pauses.
# One of ours may have `judge(curve, history, outlook)` in place of its call, and `is_audit_due`.

_RECENT_RUNS = 200  # a rule compares with no more, which bounds the cost of a report
_ENDLESS = Outlook()
_EARLY = 0.2  # the share of a run at which users are told how well values predict


class Limits(NamedTuple):
    max_steps: int
    grace_steps: int
    resumable: bool


def loss_at(curve: Curve, progress: float, history: History) -> float:
    """What the run had reached by this share of its length."""
    place = bisect.bisect_right(curve.steps, progress * (curve.length or 1) + 1e-9) - 1
    return min(curve.losses[: place + 1]) if history.keeps_best else curve.losses[place]


def losses_at(progress: float, history: History) -> list[float]:
    """Of the latest runs that got that far, and are not running."""
    first = max(len(history) - _RECENT_RUNS, 0)
    return [
        loss_at(curve, progress, history)
        for place, result in enumerate(history.results[first:], first)
        if (curve := result.curve) and curve.progress >= progress - 1e-9
        if place not in history.superseded
        if curve.steps[0] <= progress * (curve.length or 1) + 1e-9
    ]


def has_exploded(curve: Curve, history: History) -> bool:
    """Whether the loss has risen a hundred times further than anything in the study explains."""
    first, rise = curve.losses[0], curve.losses[-1] - curve.losses[0]
    best = history.best_loss if math.isfinite(history.best_loss) else first
    usual = max(abs(first), abs(best), abs(first - best))
    if not rise > 100 * usual > 0:
        return False
    complete = [r.curve for r in history.results[-_RECENT_RUNS:] if r.curve and r.curve.is_complete]
    recovered = [max(each.losses) - each.losses[-1] for each in complete]
    # A first value near zero is no yardstick, so with no other the rise must be far greater.
    return rise > 100 * max(recovered, default=1e4 * usual)


class Scheduler:
    can_stop = False

    def __init__(self, max_steps: int | None, caution: str | None = None) -> None:
        self._forecaster, self._caution = Forecaster(max_steps) if max_steps else None, caution

    def judge(self, history: History, trial_id: int, outlook: Outlook = _ENDLESS) -> Verdict:
        """What the run should do after its latest report."""
        if self._caution:
            warnings.warn(self._caution, stacklevel=1)
        return GoOn()

    def resume(self, history: History, outlook: Outlook) -> Resume | None:
        """The paused run that is a better use of the next steps than a new one, if any is."""
        return None

    def awaits_a_value(self, history: History, step: int, total: int | None) -> bool:
        """Whether a run that has given only NaN may yet give a number, as a mean reward does."""
        return True

    def is_audit_due(self, history: History) -> bool:
        """Whether the next run will be let finish, whatever its curve."""
        return False

    def is_screening(self, history: History) -> bool:
        """Whether a poor trial costs only a small part of a full run."""
        return False

    @float_errors.as_usual()
    def forecast(self, history: History, trial_id: int) -> np.ndarray | None:
        """The 2.5%, 50% and 97.5% quantiles of the loss that a full run of the trial ends with."""
        curve = history.curves.get(trial_id)
        if not (self._forecaster and curve and curve.steps):
            return None
        return self._forecaster.quantiles(curve, history)

    @float_errors.as_usual()
    def agreement(self, history: History) -> Agreement | None:
        """How well early values have predicted final ones."""
        model = self._forecaster.model(history) if self._forecaster else None
        return model.agreement(_EARLY) if model else None


class EarlyStopping(Scheduler):
    def __init__(self, limits: Limits, rule: Rule, planner: Any = None) -> None:
        """`planner` is a second copy of the rule, since an ask may run beside a report."""
        super().__init__(limits.max_steps)
        self._limits, self._rule, self.can_stop = limits, rule, True
        self._choose = getattr(rule, "choose", None) if limits.resumable else None
        self._is_audit_due = getattr(planner, "is_audit_due", None)
        self._judge = getattr(rule, "judge", self._ask_the_rule) if planner else self._ask_the_rule
        self._can_stop_early = 2 * (limits.grace_steps + 1) < limits.max_steps

    @float_errors.as_usual()
    def judge(self, history: History, trial_id: int, outlook: Outlook = _ENDLESS) -> Verdict:
        curve = history.curves.get(trial_id)
        if (
            not (curve and curve.steps)
            or curve.progress >= 1
            or history.has_folds
            or curve.is_repeat
        ):
            return GoOn()
        if has_exploded(curve, history):
            return Stop("its loss exploded")
        if curve.steps[-1] <= max(self._limits.grace_steps, curve.resumed_at):
            return GoOn()
        if not (stop := self._judge(curve, history, outlook)):
            return GoOn()
        # A paused run has no result, so one that holds the record is stopped, and counts.
        holds_the_record = history.keeps_best and min(curve.losses) < history.best_loss
        may_pause = self._choose and not (history.ignores_checkpoints or holds_the_record)
        return Pause(**vars(stop)) if may_pause else stop

    def _ask_the_rule(self, curve: Curve, history: History, outlook: Outlook) -> Stop | None:
        if not (answer := self._rule(curve, history)):
            return None
        return Stop(str(answer) if isinstance(answer, str) else "the stopping rule ended it")

    def resume(self, history: History, outlook: Outlook) -> Resume | None:
        chosen = self._choose(history, outlook) if self._choose and history.paused else None
        return None if chosen is None else Resume(chosen)

    def awaits_a_value(self, history: History, step: int, total: int | None) -> bool:
        """For twice as long as any other run has needed, and for a tenth of a run."""
        needed = [r.curve.steps[0] for r in history.results[-_RECENT_RUNS:] if r.curve]
        patience = max(self._limits.grace_steps, (total or self._limits.max_steps) // 10)
        return not needed or step <= max(patience, 2 * (max(needed) - 1))

    def is_audit_due(self, history: History) -> bool:
        return bool(self._is_audit_due and self._is_audit_due(history))

    def is_screening(self, history: History) -> bool:
        # Reports alone say nothing: the rule may never fire, or nobody may ask it.
        stops = self._can_stop_early and 4 * history.n_stopped >= max(len(history), 1)
        return stops and not self.is_audit_due(history)
