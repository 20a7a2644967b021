"""What each method of a comparison has spent on tuning."""

from __future__ import annotations

import enum
import statistics
from collections.abc import Iterable

import numpy as np

from lazygp_jax.core import effort, ranking
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import confirmation

FAILURES_TO_GIVE_UP = 10  # on a method that has never worked


class Unit(enum.StrEnum):
    TRIALS = "trials"
    STEPS = "steps"
    COST = "cost"
    SECONDS = "seconds"


def tuning_runs(record: Record) -> list[Trial]:
    return [trial for trial in record.trials.values() if trial.origin != confirmation.ORIGIN]


def of_a_run(record: Record, trial: Trial, unit: Unit) -> float:
    if unit == Unit.TRIALS:
        return float(trial.state != State.LOST)
    if unit == Unit.STEPS:
        return record.steps_of(trial)
    if unit == Unit.COST:
        return record.costs.get(trial.id, 0.0)
    return effort.seconds(trial) or 0.0


def spent(record: Record, unit: Unit) -> float:
    return sum(of_a_run(record, trial, unit) for trial in tuning_runs(record))


def progress(record: Record, runs: Iterable[Trial], unit: Unit) -> tuple[np.ndarray, np.ndarray]:
    """After each run has ended, what had been spent, and the best loss: infinite at first."""
    ended = [run for run in runs if run.finished_at is not None]
    ended.sort(key=lambda run: (run.finished_at, run.id))
    losses = [record.losses_of(run)[0] if run.feasible else np.inf for run in ended]
    spent = np.cumsum([of_a_run(record, run, unit) for run in ended], dtype=float)
    return spent, ranking.best_so_far(losses)


def committed(record: Record, unit: Unit) -> float:
    """`spent`, if each run under way takes at least as much as the usual one."""
    runs = tuning_runs(record)
    ended = [of_a_run(record, run, unit) for run in runs if run.state != State.RUNNING]
    under_way = [of_a_run(record, run, unit) for run in runs if run.state == State.RUNNING]
    unknown = record.full_run if unit == Unit.STEPS else 0.0
    usual = statistics.fmean(ended) if ended else unknown
    return sum(ended) + sum(max(so_far, usual) for so_far in under_way)


def is_given_up(record: Record) -> bool:
    has_worked = record.history.n_complete + record.history.n_stopped > 0
    return not has_worked and record.counts[State.FAILED] >= FAILURES_TO_GIVE_UP
