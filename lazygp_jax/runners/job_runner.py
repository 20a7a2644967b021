"""Runs a program's trials as jobs. It holds no state that matters, so it can die at any moment."""

from __future__ import annotations

import dataclasses
import logging
import math
import time
from collections.abc import Sequence
from typing import Any

from lazygp_jax.runners import environment, jobs, program
from lazygp_jax.runners.protocol import Status, Unreachable
from lazygp_jax.storage.stores import Directory
from lazygp_jax.storage.trial import Trial

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_log = logging.getLogger(__name__)


class JobRunner:
    """A `TrialRunner` over any `Runner`. Every job of the study takes a place, whoever began it."""

    def __init__(
        self, store: Directory, timeout: float | None = None, poll_interval: float | None = None
    ) -> None:
        self._store, self.jobs, self._timeout = store, jobs.Jobs(store), timeout
        # Results come by file. Polls only find lost jobs, so a shared scheduler is spared them.
        usual = 1 if self.program().runner == "local" else 10
        self._interval = usual if poll_interval is None else poll_interval
        self._next_poll = self._next_submission = -math.inf
        self._pause = 0.0
        self._unsent: list[Trial] = []
        self._statuses: dict[str, Status] = {}
        self._unreachable = False

    def program(self) -> program.Program:
        stored = program.from_settings(self._store.settings.program)
        if self._timeout is None:
            return stored
        return dataclasses.replace(stored, timeout=self._timeout)

    def notes(self, trial_id: int) -> dict[str, Any]:
        return jobs.notes_for(trial_id, self.program())

    def start(self, trials: Sequence[Trial]) -> None:
        self._unsent += trials
        self._pause = _SHORTEST_PAUSE
        self._submit_unsent()

    def submit(self, trial: Trial) -> None:
        with environment.unconfined():
            self.jobs.submit(trial, self.program())

    def _submit_unsent(self) -> None:
        if self._unsent:
            running = self.jobs.running()
            self._unsent = [trial for trial in self._unsent if trial in running]
        while self._unsent and time.monotonic() >= self._next_submission:
            try:
                self.submit(self._unsent[0])
            except Unreachable as error:
                self._note_contact(error)
                self._next_submission = time.monotonic() + max(self._interval, _LONGEST_PAUSE)
            except Exception:
                for trial in self._unsent:
                    self.jobs.withdraw(trial)
                raise
            else:
                self._note_contact(None)
                del self._unsent[0]

    def _note_contact(self, error: Unreachable | None) -> None:
        if error and not self._unreachable:
            _log.warning("The scheduler is unreachable; no trial is blamed, and we wait. %s", error)
        if self._unreachable and not error:
            _log.warning("The scheduler answers again.")
        self._unreachable = error is not None

    def wait(self) -> None:
        time.sleep(self._pause)
        before = len(self._store.record.running)
        self.jobs.collect()
        if time.monotonic() >= self._next_poll and (polled := self.jobs.submitted()):
            try:
                self._statuses = self.jobs.poll(polled)
            except Unreachable as error:
                self._note_contact(error)
            else:
                self._note_contact(None)
                self.jobs.settle(polled, self._statuses)
            self._next_poll = time.monotonic() + self._interval
        self._submit_unsent()
        quiet = len(self._store.record.running) == before
        self._pause = min(max(1.1 * self._pause * quiet, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def running(self) -> list[Trial]:
        return self.jobs.running()

    def activity(self) -> str:
        running = self._store.record.running.values()
        found = [self._statuses.get(trial.notes.get("job", "")) for trial in running]
        queued = [status for status in found if status and status.state == "queued"]
        reasons = ", ".join(sorted({status.detail for status in queued} - {"", "None"}))
        waiting = f", {len(queued)} queued" + (f" ({reasons})" if reasons else "") if queued else ""
        return f"{len(found) - len(queued)} running{waiting}"

    def close(self, *, wait: bool) -> None:
        """Jobs outlive this process, and any other can collect them."""
