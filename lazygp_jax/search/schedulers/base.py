"""The scheduler that stops nothing, and the one that follows a rule."""

from __future__ import annotations

import bisect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.compilation import float_errors
from lazygp_jax.core.decisions import GoOn, Stop, Verdict
from lazygp_jax.core.history import Curve, History
from lazygp_jax.search.surrogates.forecast import Forecaster

Rule = Callable[[Curve, History], Any]  # a true answer stops the run, and text is its reason

_RECENT_RUNS = 200  # a rule compares with no more, which bounds the cost of a report


class Limits(NamedTuple):
    max_steps: int
    grace_steps: int


def losses_at(step: int, history: History) -> list[float]:
    """Of the latest finished runs that got that far."""
    found = []
    for result in history.results[-_RECENT_RUNS:]:
        if (curve := result.curve) and curve.steps[-1] >= step:
            found.append(curve.losses[bisect.bisect_left(curve.steps, step)])
    return found


def has_exploded(curve: Curve, history: History) -> bool:
    """Whether the loss is a hundred times the run's first, and as far beyond the best result."""
    first, last = curve.losses[0], curve.losses[-1]
    best = history.best_loss if math.isfinite(history.best_loss) else first
    return last - first > 100 * max(abs(first), abs(best), abs(first - best)) > 0


class Scheduler:
    last_step: int | None = None  # beyond which it would have stopped a run, and cannot

    def __init__(self, max_steps: int | None, caution: str | None = None) -> None:
        self._forecaster, self._caution = Forecaster(max_steps) if max_steps else None, caution

    def judge(self, history: History, trial_id: int) -> Verdict:
        """What the run should do after its latest report."""
        if self._caution:
            warnings.warn(self._caution, stacklevel=1)
        return GoOn()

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


class EarlyStopping(Scheduler):
    def __init__(self, limits: Limits, rule: Rule) -> None:
        super().__init__(limits.max_steps)
        self._limits, self._rule, self.last_step = limits, rule, limits.max_steps
        self._can_stop_early = 2 * (limits.grace_steps + 1) < limits.max_steps

    @float_errors.as_usual()
    def judge(self, history: History, trial_id: int) -> Verdict:
        curve, (max_steps, grace_steps) = history.curves.get(trial_id), self._limits
        if not (curve and curve.steps) or curve.steps[-1] >= max_steps:
            return GoOn()
        if has_exploded(curve, history):
            return Stop("its loss exploded")
        if curve.steps[-1] <= grace_steps or not (answer := self._rule(curve, history)):
            return GoOn()
        return Stop(str(answer) if isinstance(answer, str) else "the stopping rule ended it")

    def is_screening(self, history: History) -> bool:
        # Reports alone say nothing: the rule may never fire, or nobody may ask it.
        return self._can_stop_early and 4 * history.n_stopped >= max(len(history), 1)
