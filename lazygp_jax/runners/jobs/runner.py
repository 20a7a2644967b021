"""Runs a program's trials as jobs. It holds no state that matters, so it can die at any moment."""

from __future__ import annotations

import dataclasses
import errno
import logging
import math
import os
import time
import warnings
from collections.abc import Sequence
from typing import Any

from lazygp_jax.core.trial import Trial
from lazygp_jax.runners import environment
from lazygp_jax.runners.base import Listener
from lazygp_jax.runners.jobs import program, protocol, tracking
from lazygp_jax.runners.jobs.protocol import Status, Unreachable
from lazygp_jax.storage import files
from lazygp_jax.storage.directory import Directory

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_REST_TO_WORK = 10
_SECONDS_FOR_A_REPORT = 3.0
_log = logging.getLogger(__name__)


class JobRunner:
    """A `TrialRunner` over any `Runner`. Every job of the study takes a place, whoever began it."""

    def __init__(
        self,
        store: Directory,
        listener: Listener,
        timeout: float | None = None,
        poll_interval: float | None = None,
        n_parallel: int = 1,
        gpus: Sequence[str] = (),
    ) -> None:
        self._store, self.jobs, self._timeout = store, tracking.Jobs(store, listener), timeout
        self._section = store.settings.program
        self._program = program.from_settings(self._section)
        # Results come by file. Polls only find lost jobs, so a shared scheduler is spared them.
        usual = 1 if self.program().runner == "local" else 10
        self._interval = usual if poll_interval is None else poll_interval
        self._next_poll = self._next_submission = -math.inf
        self._pause = 0.0
        self._unsent: list[Trial] = []
        self._statuses: dict[str, Status] = {}
        self._unreachable = False
        self._held_up_since: dict[str, float] = {}
        self._n_parallel, self._gpus = n_parallel, gpus

    def program(self) -> program.Program:
        """As the settings have it now. A faulty edit must not stop a study that is under way."""
        if (section := self._store.settings.program) != self._section:
            self._section = section
            try:
                edited = program.from_settings(section)
                protocol.load(edited.runner, edited.runner_options)
                self._program = edited
            except ValueError as error:
                warnings.warn(f"{error} Going on with the earlier program.", stacklevel=1)
        if self._timeout is None:
            return self._program
        return dataclasses.replace(self._program, timeout=self._timeout)

    def notes(self, trial_id: int) -> dict[str, Any]:
        return tracking.notes_for(trial_id, self.program())

    def start(self, trials: Sequence[Trial]) -> None:
        self._unsent += trials
        self._pause = _SHORTEST_PAUSE
        self._submit_unsent()

    def submit(self, trial: Trial) -> None:
        with environment.unconfined():
            n_here = self._n_parallel if trial.notes["runner"] == "local" else 1
            shares = environment.threads(n_here) | environment.gpu_memory(trial, n_here, self._gpus)
            self.jobs.submit(trial, self.program(), shares)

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
            except Exception as error:
                for trial in [] if files.no_room(error) else self._unsent:
                    self.jobs.give_up(trial)
                raise
            else:
                self._note_contact(None)
                del self._unsent[0]

    def _note_contact(self, error: Unreachable | None) -> None:
        if error and not self._unreachable:
            _log.warning(
                "The scheduler is unreachable or full; no trial is blamed, and we wait. %s", error
            )
        if self._unreachable and not error:
            _log.warning("The scheduler answers again.")
        self._unreachable = error is not None

    def _is_held_up(self) -> bool:
        """Whether a job waits for room in which to write its report."""
        now, since = time.monotonic(), self._held_up_since
        self._held_up_since = {name: since.get(name, now) for name in self.jobs.held_up()}
        if not self._held_up_since:
            return False
        waited = now - min(self._held_up_since.values())
        return waited > _SECONDS_FOR_A_REPORT or not os.statvfs(self._store.path).f_bavail

    def _poll(self) -> None:
        if time.monotonic() < self._next_poll or not (polled := self.jobs.submitted()):
            return
        try:
            self._statuses = self.jobs.poll(polled)
        except Unreachable as error:
            self._note_contact(error)
            return
        finally:
            self._next_poll = time.monotonic() + self._interval
        self._note_contact(None)
        self.jobs.settle(polled, self._statuses, judge=True)

    def wait(self) -> None:
        time.sleep(self._pause)
        start, before = time.monotonic(), len(self._store.record.running)
        news = self.jobs.collect(judge=True)
        self._poll()
        self._submit_unsent()
        quiet = not news and len(self._store.record.running) == before
        # With many jobs, or a slow file system, looking must not become all that we do.
        least = max(_REST_TO_WORK * (time.monotonic() - start), _SHORTEST_PAUSE)
        self._pause = min(max(1.1 * self._pause * quiet, least), _LONGEST_PAUSE)
        if self._is_held_up():
            raise OSError(errno.ENOSPC, "A job cannot write its report")

    def running(self) -> list[Trial]:
        return [*self.jobs.running(), *self.jobs.stopping()]

    def activity(self) -> str:
        running = self._store.record.running.values()
        found = [self._statuses.get(trial.notes.get("job", "")) for trial in running]
        queued = [status for status in found if status and status.state == "queued"]
        reasons = ", ".join(sorted({status.detail for status in queued} - {"", "None"}))
        waiting = f", {len(queued)} queued" + (f" ({reasons})" if reasons else "") if queued else ""
        return f"{len(found) - len(queued)} running{waiting}"

    def close(self, *, wait: bool) -> None:
        """Jobs outlive this process, and any other can collect them."""
