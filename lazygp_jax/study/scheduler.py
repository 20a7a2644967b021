"""The one loop that starts and ends trials, whatever runs them."""

from __future__ import annotations

import collections
import contextlib
import logging
import math
import os
import time
from collections.abc import Callable, Iterable
from typing import Any

from lazygp_jax.runners.base import TrialRunner
from lazygp_jax.search.strategy import Suggestion
from lazygp_jax.storage import files, outcome, results
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.stores import Memory
from lazygp_jax.storage.trial import Trial
from lazygp_jax.study import asking
from lazygp_jax.study.outages import Outages
from lazygp_jax.study.plan import Plan
from lazygp_jax.study.progress import Progress

_SECONDS_FOR_ROOM = 1.0
_log = logging.getLogger(__name__)
_scheduled: set[tuple[int, float]] = set()  # the trials of every scheduler in this process


def _key(trial: Trial) -> tuple[int, float]:
    return trial.id, trial.created_at


class Scheduler:
    def __init__(
        self,
        store: Memory,
        runner: TrialRunner,
        plan: Plan,
        after_trial: Callable[[Trial], bool],
        *,
        adopted: Iterable[Trial] = (),
        progress: bool = False,
    ) -> None:
        """`after_trial` returns whether to start no more. `adopted` are waited for too."""
        self._store, self._runner, self._plan, self._after_trial = store, runner, plan, after_trial
        self._watched = dict.fromkeys(adopted, False)  # whether this scheduler started it
        self._to_start = math.inf if plan.n_trials is None else plan.n_trials
        self._deadline = time.monotonic() + (math.inf if plan.timeout is None else plan.timeout)
        self._outages = Outages()
        self._lacks_room = False
        self._unstarted: list[int] = []  # asked for, and not yet with the runner
        with store.reading() as record:
            expected = min(self._to_start + len(self._watched), self._unfinished(record))
        self._progress = Progress(store, None if expected == math.inf else int(expected), progress)

    def run(self) -> None:
        # Trials that are under way cost too much to throw away for an error in a callback.
        wait = True
        try:
            while self._fill() or self._watched:
                self._runner.wait()
                self._take_ended()
                self.show()
        except BaseException as error:
            wait = isinstance(error, Exception)
            raise
        finally:
            try:
                self._runner.close(wait=wait)
                self._give_up_unstarted()
            finally:
                _scheduled.difference_update(map(_key, self._watched))
                self._progress.close()
                self._show_unwritten()
        if self._outages.is_certain(self._store.record):
            raise self._outages.error(self._store.record, self._store.path)

    def show(self) -> None:
        """Bring the progress bar up to date. Any thread may call this."""
        activity = "waiting for room on the disk" if self._lacks_room else self._runner.activity()
        watched = list(self._watched)
        if budget := self._plan.total_steps:
            used = sum(trial.step or 0 for trial in watched if trial.state == "running")
            used += self._store.record.steps_ended
            activity = ", ".join(filter(None, [f"{used}/{budget} steps", activity]))
        self._progress.show(watched, activity)

    def _give_up_unstarted(self) -> None:
        """Ctrl-C while a batch was chosen would leave its first trials running for ever."""
        for trial_id in self._unstarted:
            with contextlib.suppress(OSError), self._store.transaction() as record:
                trial = record.running.get(trial_id)
                if trial and not ("job" in trial.notes or self._store.runs_elsewhere(trial_id)):
                    results.finish(self._store, trial_id, outcome.lost("optimize was interrupted"))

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
            ended = [t for t in self._watched if t.state != "running" or t in deleted]
        for trial in ended:
            if trial in busy:
                continue
            is_own = self._watched.pop(trial)
            _scheduled.discard(_key(trial))
            if trial in deleted:
                continue
            if is_own:
                self._outages.see(trial)
            self._progress.ended(trial)
            if self._after_trial(trial):
                self._to_start = 0

    def _fill(self) -> bool:
        """Start trials in the free places. Returns whether any may start later."""
        try:
            if self._store.unwritten:
                with self._store.transaction():
                    pass  # which writes them
                self._take_ended()
            more, error = self._start_trials(), None
        except OSError as raised:
            if not files.no_room(raised):
                raise
            more, error = True, raised
        if error and not self._lacks_room:
            _log.warning(
                "There is no room in %s (%s). Finished results are kept, and the study goes on "
                "by itself once you free some space.",
                self._store.path,
                os.strerror(error.errno or 0),
            )
        if self._lacks_room and not error:
            _log.warning("There is room again, and the study goes on.")
        self._lacks_room = error is not None
        if error:
            time.sleep(_SECONDS_FOR_ROOM)
        return more

    def _start_trials(self) -> bool:
        if not self._to_start or time.monotonic() >= self._deadline:
            return False
        if self._outages.is_certain(self._store.record):
            return False
        if len(self._runner.running()) >= self._plan.n_parallel or self._is_checking():
            return True
        with self._store.transaction() as record:  # counting and asking are one step for all
            running = self._runner.running()
            room = min(self._to_start, self._room(record))
            wanted = int(max(0, min(self._plan.n_parallel - len(running), room)))
            count = min(wanted, record.history.untried(wanted) + len(record.enqueued))
            trials = self._ask(record, wanted if record.space.size == 0 else count, running)
            if not (trials or running):
                if wanted:
                    _log.warning("Every point of the space has been tried; widen it to go on.")
                # Should one of the others' trials be lost, its place is ours.
                return not wanted and self._unfinished(record) > 0 and self._others_run(record)
        self._to_start -= len(trials)
        self._runner.start(trials)
        self._unstarted.clear()
        return True

    def _is_checking(self) -> bool:
        """In an outage, trials that started beside the check would only burn the budget."""
        return any(trial.origin == "check" and own for trial, own in self._watched.items())

    def _ask(self, record: Record, count: int, running: list[Trial]) -> list[Trial]:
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
            if count and (params := self._outages.point_to_check(record)):
                trials.append(asking.start(self._store, Suggestion(params, "check"), notes))
            else:
                asking.ask(self._store, count, notes, trials)
        except Exception:
            del self._unstarted[len(trials) :]
            # Those that are recorded must run. If the error lasts, the next round meets it.
            if not trials:
                raise
        self._watched |= dict.fromkeys(trials, True)
        _scheduled.update(map(_key, trials))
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
        return _key(trial) in _scheduled or self._store.runs_elsewhere(trial.id)

    def _others_run(self, record: Record) -> bool:
        return any(map(self._is_tended, record.running.values()))
