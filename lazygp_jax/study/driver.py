"""The one loop that starts and ends trials, whatever runs them."""

from __future__ import annotations

import collections
import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.decisions import Start
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.base import TrialRunner
from lazygp_jax.search.proposers.design import SpaceExhausted
from lazygp_jax.storage.record import Record
from lazygp_jax.study.controller import Controller
from lazygp_jax.study.disk import DiskWatch
from lazygp_jax.study.outages import Outages
from lazygp_jax.study.plan import Plan
from lazygp_jax.study.progress import Progress

_log = logging.getLogger(__name__)
_driven: set[tuple[int, float]] = set()  # the trials of every driver in this process


def _key(trial: Trial) -> tuple[int, float]:
    return trial.id, trial.created_at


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
    ) -> None:
        """`after_trial` returns whether to start no more. `adopted` are waited for too."""
        store = self._store = controller.store
        self._controller, self._runner = controller, runner
        self._plan, self._after_trial = plan, after_trial
        self._watched = dict.fromkeys(adopted, False)  # whether this driver started it
        self._to_start = math.inf if plan.n_trials is None else plan.n_trials
        self._deadline = time.monotonic() + (math.inf if plan.timeout is None else plan.timeout)
        self._outages = Outages()
        self._disk = DiskWatch(store.path)
        self._unstarted: list[int] = []  # asked for, and not yet with the runner
        with store.reading() as record:
            expected = min(self._to_start + len(self._watched), self._unfinished(record))
        self._progress = Progress(store, None if expected == math.inf else int(expected), progress)

    def run(self) -> None:
        # Trials that are under way cost too much to throw away for an error in a callback.
        wait = True
        try:
            while self._fill() or self._watched:
                with self._disk.tolerating():
                    self._runner.wait()
                self._disk.end_round()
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
                self._progress.close()
                self._show_unwritten()
        if self._outages.is_certain(self._store.record):
            raise self._outages.error(self._store.record, self._store.path)

    def show(self) -> None:
        """Bring the progress bar up to date. Any thread may call this."""
        activity = "waiting for room on the disk" if self._disk.is_full else self._runner.activity()
        watched = list(self._watched)
        if budget := self._plan.total_steps:
            used = sum(trial.step or 0 for trial in watched if trial.state == State.RUNNING)
            used += self._store.record.steps_ended
            activity = ", ".join(filter(None, [f"{used}/{budget} steps", activity]))
        self._progress.show(watched, activity)

    def _give_up_unstarted(self) -> None:
        """Ctrl-C while a batch was chosen would leave its first trials running for ever."""
        for trial_id in self._unstarted:
            with contextlib.suppress(OSError), self._store.transaction() as record:
                trial = record.running.get(trial_id)
                if trial and not ("job" in trial.notes or self._store.runs_elsewhere(trial_id)):
                    self._controller.finish(trial_id, outcome.lost("optimize was interrupted"))

    def _show_unwritten(self) -> None:
        if endings := [event for event in self._store.unwritten if event["op"] == "tell"]:
            _log.warning(
                "These results are not on the disk. They are written when this process next uses "
                "the study and can write; otherwise, tell them again: %s",
                {event["id"]: event.get("metrics", event.get("value")) for event in endings},
            )

    def _take_ended(self) -> None:
        busy = set(self._runner.running())
        with self._store.reading() as record:
            deleted = [t for t in self._watched if record.trials.get(t.id) is not t]
            ended = [t for t in self._watched if t.state != State.RUNNING or t in deleted]
        for trial in ended:
            if trial in busy:
                continue
            is_own = self._watched.pop(trial)
            _driven.discard(_key(trial))
            if trial in deleted:
                continue
            if is_own:
                self._outages.see(trial)
            self._progress.ended(trial)
            if self._after_trial(trial):
                self._to_start = 0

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
        if not self._to_start or time.monotonic() >= self._deadline:
            return False
        if self._outages.is_certain(self._store.record):
            return False
        if len(self._runner.running()) >= self._plan.n_parallel or self._is_checking():
            return True
        with self._store.choosing():  # counting and asking are one step for all
            with self._store.transaction() as record:
                running = self._runner.running()
                room = min(self._to_start, self._room(record))
                wanted = int(max(0, min(self._plan.n_parallel - len(running), room)))
                count = min(wanted, record.history.untried(wanted) + len(record.enqueued))
                count = wanted if record.space.size == 0 else count
                if not (count or running):
                    if wanted:
                        _log.warning("Every point of the space has been tried; widen it to go on.")
                    # Should one of the others' trials be lost, its place is ours.
                    return not wanted and self._unfinished(record) > 0 and self._others_run(record)
            try:
                trials = self._ask(count, running) if count else []
            except SpaceExhausted as error:  # the constraints left too few to count beforehand
                if not running:
                    _log.warning("%s", error)
                return bool(running)
        self._to_start -= len(trials)
        with self._disk.tolerating():
            self._runner.start(trials)
        self._unstarted.clear()
        return True

    def _is_checking(self) -> bool:
        """In an outage, trials that started beside the check would only burn the budget."""
        return any(trial.origin == "check" and own for trial, own in self._watched.items())

    def _ask(self, count: int, running: list[Trial]) -> list[Trial]:
        free = collections.Counter(self._plan.gpus)
        free.subtract(trial.notes.get("gpu", "") for trial in running)

        def notes(trial_id: int) -> dict[str, Any]:
            self._unstarted.append(trial_id)
            if not self._plan.gpus:
                return self._runner.notes(trial_id)
            [(gpu, _)] = free.most_common(1)
            free[gpu] -= 1
            return self._runner.notes(trial_id) | {"gpu": gpu}

        trials: list[Trial] = []
        try:
            with self._store.reading() as record:
                params = self._outages.point_to_check(record) if count else None
            if params:
                with self._store.transaction():
                    trials.append(self._controller.start(Start(params, "check"), notes))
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

    def _unfinished(self, record: Record) -> float:
        """How many more trials must finish before the study has what the plan asks for."""
        if self._plan.total_steps is not None and record.steps_ended >= self._plan.total_steps:
            return 0
        total = math.inf if self._plan.total_trials is None else self._plan.total_trials
        return max(0, total - record.n_finished)

    def _room(self, record: Record) -> float:
        """How many more may start, with those that any process is running counted in."""
        room, steps = self._unfinished(record), self._plan.total_steps
        if self._plan.total_trials is None and steps is None:
            return room
        coming = [t for t in record.running.values() if self._is_tended(t) or "job" in t.notes]
        if steps is not None:  # each may make a full run
            room = min(room, math.ceil((steps - record.steps_ended) / record.full_run))
        return room - len(coming)

    def _is_tended(self, trial: Trial) -> bool:
        """False for one that was asked for by hand here, or left behind: it may never be told."""
        return _key(trial) in _driven or self._store.runs_elsewhere(trial.id)

    def _others_run(self, record: Record) -> bool:
        return any(map(self._is_tended, record.running.values()))
