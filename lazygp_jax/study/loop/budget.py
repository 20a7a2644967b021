"""What is left of a plan's limits, and how many trials that lets start."""

from __future__ import annotations

import collections
import itertools
import math
import time
from typing import NamedTuple

import numpy as np

from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.search.schedulers.base import RECENT_RUNS
from lazygp_jax.storage.record import Record
from lazygp_jax.study.loop.plan import Plan


class Allowance(NamedTuple):
    """What may start now."""

    places: int  # runs, whether new or resumed
    new_trials: float  # until the plan is met, however many places there are

    @property
    def new_now(self) -> int:
        return int(min(self.places, self.new_trials))


class _Lengths:
    """How long a run will be, to judge by the latest ones."""

    def __init__(self, record: Record) -> None:
        latest = itertools.islice(reversed(record.trials.values()), RECENT_RUNS)
        ended = [trial.step for trial in latest if trial.state != State.RUNNING and trial.step]
        self._full_run = record.full_run
        self._lengths = np.array([*ended, self._full_run])

    def _beyond(self, step: int) -> np.ndarray:
        longer = self._lengths[self._lengths > step]
        return longer if len(longer) else np.array([step + 1])

    @property
    def of_a_new_run(self) -> float:
        return float(self._lengths.mean())

    def to_set_aside(self, trials: list[Trial]) -> float:
        """A deviation less than these will use. Steps that were left over would go to a late run,
        and the whole population would step on for it."""
        at_step = collections.Counter(
            self._full_run - 1 if t._curve and t._curve.is_full_run else t.step or 0 for t in trials
        )
        mean = sum(n * self._beyond(step).mean() for step, n in at_step.items())
        variance = sum(n * self._beyond(step).var() for step, n in at_step.items())
        return mean - math.sqrt(variance)


class Budget:
    """Of one driver. The limits named `total_` are shared with all who run the study's trials."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._deadline = time.monotonic() + _or_endless(plan.timeout)
        self.to_start = _or_endless(plan.n_trials)

    @property
    def has_timed_out(self) -> bool:
        return time.monotonic() >= self._deadline

    @property
    def counts_others_runs(self) -> bool:
        """Whether a trial that another process is running will use some of it."""
        return self._plan.total_trials is not None or self._plan.total_steps is not None

    def steps_left(self, record: Record) -> float:
        return _or_endless(self._plan.total_steps) - record.steps_ended

    @property
    def total_cost(self) -> float:
        """Which runs fit into it is the controller's to say, as that depends on their params."""
        return _or_endless(self._plan.total_cost)

    def lacks_a_cost(self, record: Record, trial: Trial) -> bool:
        """Whether the trial has shown that `total_cost` would never be reached."""
        is_counted = trial.state != State.COMPLETE or bool(record.costs.get(trial.id))
        return self._plan.total_cost is not None and not is_counted

    def seconds_left(self, record: Record) -> float:
        """Of trial time, before the study's limit or this call's timeout."""
        until_deadline = (self._deadline - time.monotonic()) * self._plan.n_parallel
        return min(self._total_seconds_left(record), until_deadline)

    def unfinished(self, record: Record) -> float:
        """How many more trials must finish before the study has what the plan asks for."""
        if self.steps_left(record) <= 0 or self._total_seconds_left(record) <= 0:
            return 0
        if self._plan.agenda:
            return len(self._plan.agenda(record))
        return max(0, _or_endless(self._plan.total_trials) - record.n_finished)

    def allowance(self, record: Record, *, n_running: int, coming: list[Trial]) -> Allowance:
        """`n_running` take up this driver's places. `coming` run anywhere, and will count."""
        free = self._plan.n_parallel - n_running
        places = max(0, min(free, self._runs_left(record, coming)))
        promised = len(coming) + len(record.interrupted)  # those go on before any new one
        new_trials = max(0, min(self.to_start, self.unfinished(record) - promised))
        return Allowance(int(places), new_trials)

    def _runs_left(self, record: Record, coming: list[Trial]) -> float:
        """Each may use a full run's steps. In a population, to set so many aside would leave most
        places empty long before the end, so each has what it is expected to use."""
        if self._total_seconds_left(record) <= 0:
            return 0
        if self._plan.total_steps is None:
            return math.inf
        if not self._plan.is_population:
            return math.ceil(self.steps_left(record) / record.full_run) - len(coming)
        lengths = _Lengths(record)
        left = self.steps_left(record) - lengths.to_set_aside(coming)
        return math.ceil(left / lengths.of_a_new_run) if self.steps_left(record) > 0 else 0

    def _total_seconds_left(self, record: Record) -> float:
        if self._plan.total_time is None:
            return math.inf
        return self._plan.total_time - record.seconds_used


def _or_endless(limit: float | None) -> float:
    return math.inf if limit is None else limit
