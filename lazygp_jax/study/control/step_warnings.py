"""Notices steps that do not mean what the settings say, and names the fix."""

from __future__ import annotations

import warnings

from lazygp_jax.core.curve import Curve
from lazygp_jax.core.history import History

_RUNS_TO_BE_SURE = 3  # complete ones, which must all be short
_SHORT = 0.25  # as a share of max_steps


class StepWarnings:
    """One for each study, so that each is said once."""

    def __init__(self, *, reports_take_total: bool = True) -> None:
        self._or_total = ", or give each run's length as total=" if reports_take_total else ""
        self._said: set[str] = set()

    def _once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            warnings.warn(text, stacklevel=1)

    def after_a_report(self, history: History, curve: Curve, *, can_stop: bool) -> None:
        if history.ignores_checkpoints:
            self._once(
                "A resumed trial started again from its first step, though the study is resumable. "
                "Its results are right, but runs are now stopped and not paused. Save a checkpoint "
                "in lgp.current().directory before each report, and load it at the start."
            )
        if can_stop and history.has_folds:
            self._once(
                "A trial's steps start again, as with each fold of a cross-validation, so runs "
                "cannot be compared and none is stopped. Loop over lgp.folds(splits), with "
                "max_steps the number of folds, or report each epoch's mean over the folds."
            )
        if can_stop and curve.progress > 1:
            end = "its total" if curve.total else "max_steps"
            self._once(
                f"A trial has reported a step beyond {end}, {curve.length}, where no run is "
                f"stopped. Count steps in the unit of max_steps, such as epochs{self._or_total}."
            )

    def after_a_result(self, history: History, max_steps: int) -> None:
        if history.n_complete != _RUNS_TO_BE_SURE:
            return
        curves = [r.curve for r in history.results if r.curve and r.curve.is_complete]
        if len(curves) != _RUNS_TO_BE_SURE or any(curve.total for curve in curves):
            return
        longest = max(curve.steps[-1] for curve in curves)
        if longest < _SHORT * max_steps:
            self._once(
                f"max_steps is {max_steps}, and no complete run went beyond step {longest}, so "
                "runs are seldom stopped. Give max_steps in the unit of the reports, or name "
                f"each report's step{self._or_total}."
            )
