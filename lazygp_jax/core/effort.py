"""What trials have used, and what ending them early has saved."""

from __future__ import annotations

from collections.abc import Iterable

from lazygp_jax.core.state import CUT_SHORT, State
from lazygp_jax.core.trial import Trial


def seconds(trial: Trial) -> float | None:
    """Of all its runs. One that is under way counts as far as its last report."""
    return trial._seconds or trial.run_time


def last_heard(trial: Trial) -> float:
    """When it last reported, or else was started or resumed."""
    started_at = trial._resumed_at or trial.created_at
    return started_at + trial._seconds - trial._seconds_before


def reported_cost(trial: Trial) -> float | None:
    """In the user's own unit, so never the seconds that `trial.cost` falls back on."""
    return trial._reported_cost


def total_cost(trials: Iterable[Trial]) -> float | None:
    costs = [cost for cost in map(reported_cost, trials) if cost is not None]
    return sum(costs) if costs else None


def steps_saved(trials: Iterable[Trial], max_steps: int | None) -> int:
    """How many more steps the stopped and paused trials would need, each to its own end."""
    return sum(_steps_left(trial, max_steps) for trial in trials if trial.state in CUT_SHORT)


def _steps_left(trial: Trial, max_steps: int | None) -> int:
    length = trial.total or max_steps or 0
    return max(length - (trial.step or 0), 0)


def steps_reported(trial: Trial) -> int:
    """With those that it trained more than once."""
    if not (trial._curve and trial.step):
        return 0
    if trial.origin == "retry":  # its steps go back when its curve is joined to the lost run's
        return trial.step
    return trial.step + trial._curve.steps_undone


def steps_run(trial: Trial, full_run: int) -> int:
    """A complete trial that reported no steps counts as a full run."""
    if trial.step:
        return steps_reported(trial)
    return full_run if trial.state == State.COMPLETE else 0
