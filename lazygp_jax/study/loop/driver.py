"""The one loop that starts and ends trials, whatever runs them."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import logging
import math
from collections.abc import Callable, Iterable
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.decisions import Outlook, Start
from lazygp_jax.core.events import Ended
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.base import TrialRunner
from lazygp_jax.search.proposers.design import SpaceExhausted
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record
from lazygp_jax.study.control.controller import Controller, Notes
from lazygp_jax.study.control.cost_limit import CostSpent
from lazygp_jax.study.loop.budget import Allowance, Budget
from lazygp_jax.study.loop.disk import DiskWatch
from lazygp_jax.study.loop.outages import Outages
from lazygp_jax.study.loop.plan import Plan
from lazygp_jax.study.loop.progress import Progress

_log = logging.getLogger(__name__)
_driven: set[tuple[int, float]] = set()  # the trials of every driver in this process


def _key(trial: Trial) -> tuple[int, float]:
    return trial.id, trial.created_at


def _ids(trials: Iterable[Trial]) -> frozenset[int]:
    return frozenset(trial.id for trial in trials)


class Driver:
    def __init__(
        self,
        controller: Controller,
        runner: TrialRunner,
        plan: Plan,
        after_trial: Callable[[Trial], bool],
        *,
        adopted: Iterable[Trial] = (),
        progress: bool = False,
        after_wait: Callable[[], None] = lambda: None,
    ) -> None:
        """`after_trial` returns whether to start no more. `adopted` are waited for too."""
        store = controller.store
        self._store = store
        self._controller = controller
        self._runner = runner
        self._plan = plan
        self._after_trial = after_trial
        self._after_wait = after_wait
        self._watched = dict.fromkeys(adopted, False)  # whether this driver started it
        self._unstarted: list[int] = []  # asked for, and not yet with the runner
        self._is_halted = plan.n_trials == 0  # it starts nothing more, and resumes nothing
        self._budget = Budget(plan)
        self._outages = Outages()
        self._disk = DiskWatch(store.path)
        self._progress = Progress(store, self._expected_trials(), progress)

    def _expected_trials(self) -> int | None:
        with self._store.reading() as record:
            unfinished = self._budget.unfinished(record)
        expected = min(self._budget.to_start + len(self._watched), unfinished)
        return None if expected == math.inf else int(expected)

    def run(self) -> None:
        # Trials that are under way cost too much to throw away for an error in a callback.
        wait = True
        try:
            while self._fill() or self._watched:
                with self._disk.tolerating():
                    self._runner.wait()
                self._disk.end_round()
                self._after_wait()
                self._take_ended()
                self.show()
            self._disk.end_round()
        except BaseException as error:
            wait = isinstance(error, Exception)
            raise
        finally:
            try:
                self._runner.close(wait=wait)
                self._give_up_unstarted()
            finally:
                _driven.difference_update(map(_key, self._watched))
                self._controller.outlook = Outlook()
                self._progress.close()
                self._show_unwritten()
        if self._outages.is_certain(self._store.record):
            raise self._outages.error(self._store.record, self._store.path)

    def show(self) -> None:
        """Bring the progress bar up to date. Any thread may call this."""
        activity = "waiting for room on the disk" if self._disk.is_full else self._runner.activity()
        watched = list(self._watched)
        if self._plan.total_steps:
            used = sum(trial.step or 0 for trial in watched if trial.state == State.RUNNING)
            used += self._store.record.steps_ended
            steps = f"{used}/{self._plan.total_steps} steps"
            activity = f"{steps}, {activity}" if activity else steps
        self._progress.show(watched, activity)

    def _give_up_unstarted(self) -> None:
        """Ctrl-C while a batch was chosen would leave its first trials running for ever."""
        for trial_id in self._unstarted:
            with contextlib.suppress(OSError), self._store.transaction() as record:
                trial = record.running.get(trial_id)
                if trial and not ("job" in trial.notes or self._store.runs_elsewhere(trial_id)):
                    self._controller.finish(trial_id, outcome.lost("optimize was interrupted"))

    def _show_unwritten(self) -> None:
        endings = {e.id: e.ending for e in self._store.unwritten if isinstance(e, Ended)}
        if endings:
            _log.warning(
                "These results are not on the disk. They are written when this process next uses "
                "the study and can write; otherwise, tell them again: %s",
                {trial_id: ending.metrics or ending.value for trial_id, ending in endings.items()},
            )

    def _take_ended(self) -> None:
        busy = set(self._runner.running())
        with self._store.reading() as record:
            deleted = {t for t in self._watched if record.trials.get(t.id) is not t}
            ended = [t for t in self._watched if t.state != State.RUNNING or t in deleted]
        for trial in ended:
            if trial in busy:
                continue
            is_own = self._watched.pop(trial)
            _driven.discard(_key(trial))
            if trial not in deleted:
                self._on_end(trial, is_own=is_own)
        if ended:
            outlook = self._controller.outlook
            self._controller.outlook = dataclasses.replace(outlook, busy=_ids(busy))
            self._controller.prune()

    def _on_end(self, trial: Trial, *, is_own: bool) -> None:
        if is_own and trial.id not in self._store.record.interrupted:
            self._outages.see(trial)
        self._progress.ended(trial)
        if trial.state == State.PAUSED:
            return
        is_enough = self._after_trial(trial)
        if is_enough:
            self._is_halted = True
        if is_own and self._budget.lacks_a_cost(self._store.record, trial):
            raise ValueError(
                f"total_cost is in the unit of the cost that runs report, and trial {trial.id} has "
                "reported none. Its result is kept. Give each report the run's cost so far, as in "
                "`yield lgp.Step(loss, cost=flops)` or a program's line COST=1e15, or limit "
                "the time with total_time."
            )

    def _fill(self) -> bool:
        """Start trials in the free places. Returns whether any may start later."""
        with self._disk.tolerating():
            if self._store.unwritten:
                with self._store.transaction():
                    pass  # which writes them
                self._take_ended()
            return self._start_trials()
        return True

    def _start_trials(self) -> bool:
        if self._is_halted or self._budget.has_timed_out:
            return False
        if self._outages.is_certain(self._store.record):
            return False
        if len(self._runner.running()) >= self._plan.n_parallel or self._is_checking():
            return True
        with self._store.choosing():  # counting and asking are one step for all
            with self._store.transaction() as record:
                running = self._runner.running()
                allowance = self._budget.allowance(
                    record, n_running=len(running), coming=self._coming(record)
                )
                self._controller.outlook = self._outlook(record, allowance, running)
                waits = not allowance.new_now and self._may_take_over(record)
            try:
                trials = self._ask(allowance.places, running) if allowance.places else []
            except CostSpent:  # a run under way may yet leave some, or show what runs cost
                return bool(running)
            except SpaceExhausted as error:  # the constraints left too few to count beforehand
                if not running:
                    _log.warning("%s", error)
                return bool(running)
        if not (trials or running):
            if allowance.new_now:
                _log.warning("Every point of the space has been tried; widen it to go on.")
            return waits
        new = [trial for trial in trials if trial._resumed_at is None]
        self._budget.to_start -= len(new)
        if self._plan.is_population:  # which chooses ahead by what is left
            outlook = self._controller.outlook
            left = max(outlook.new_trials - len(new), 0)
            self._controller.outlook = dataclasses.replace(outlook, new_trials=left)
        with self._disk.tolerating():
            self._runner.start(trials)
        self._unstarted.clear()
        return True

    def _outlook(self, record: Record, allowance: Allowance, running: list[Trial]) -> Outlook:
        agenda = self._plan.agenda(record) if self._plan.agenda else None
        new_trials = allowance.new_trials
        if agenda is None:
            untried = record.room(allowance.new_now)
            # A space with no point at all is an error, which asking raises.
            if untried < allowance.new_now and record.space.size != 0:
                new_trials = untried
        return Outlook(
            new_trials=new_trials,
            steps=self._budget.steps_left(record),
            seconds=self._budget.seconds_left(record),
            busy=_ids([*running, *self._watched]),
            agenda=agenda,
            total_cost=self._budget.total_cost,
            width=self._plan.n_parallel if self._plan.is_population else 0,
        )

    def _is_checking(self) -> bool:
        """In an outage, trials that started beside the check would only burn the budget."""
        return any(trial.origin == "check" and own for trial, own in self._watched.items())

    def _ask(self, count: int, running: list[Trial]) -> list[Trial]:
        notes = self._notes_for_next(running)
        trials: list[Trial] = []
        try:
            to_check = self._point_to_check()
            if to_check:
                with self._store.transaction():
                    trials.append(self._controller.start(Start(to_check, "check"), notes))
            else:
                self._controller.ask(count, notes, trials)
        except Exception:
            del self._unstarted[len(trials) :]
            # Those that are recorded must run. If the error lasts, the next round meets it.
            if not trials:
                raise
        self._watched |= dict.fromkeys(trials, True)
        _driven.update(map(_key, trials))
        return trials

    def _notes_for_next(self, running: list[Trial]) -> Notes:
        """What to store with each trial that is asked for: the runner's notes, and a free GPU."""
        free = collections.Counter(self._plan.gpus)
        free.subtract(trial.notes.get("gpu", "") for trial in running)

        def notes(trial_id: int) -> dict[str, Any]:
            self._unstarted.append(trial_id)
            if not self._plan.gpus:
                return self._runner.notes(trial_id)
            [(gpu, _)] = free.most_common(1)
            free[gpu] -= 1
            return self._runner.notes(trial_id) | {"gpu": gpu}

        return notes

    def _point_to_check(self) -> Params | None:
        with self._store.reading() as record:
            if not self._controller.outlook.new_trials:
                return None
            return self._outages.point_to_check(record)

    def _coming(self, record: Record) -> list[Trial]:
        """The trials that any process is running, if the study has a budget that they share."""
        if not self._budget.counts_others_runs:
            return []
        return [t for t in record.running.values() if self._is_tended(t) or "job" in t.notes]

    def _may_take_over(self, record: Record) -> bool:
        """Should a trial that another driver runs be lost, its place is ours."""
        if not (self._budget.to_start and self._budget.unfinished(record)):
            return False
        return any(map(self._is_tended, record.running.values()))

    def _is_tended(self, trial: Trial) -> bool:
        """False for one that was asked for by hand here, or left behind: it may never be told."""
        return _key(trial) in _driven or self._store.runs_elsewhere(trial.id)
