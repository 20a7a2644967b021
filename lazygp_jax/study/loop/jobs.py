"""`study.jobs`: a stored study's program, for those who start and collect jobs one by one."""

from __future__ import annotations

import contextlib
import dataclasses
import queue
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.jobs.program import Program, from_settings
from lazygp_jax.runners.jobs.protocol import Status, Unreachable
from lazygp_jax.runners.jobs.runner import JobRunner
from lazygp_jax.runners.jobs.tracking import Jobs
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.directory import Directory
from lazygp_jax.storage.preview import Preview
from lazygp_jax.study.control.controller import Controller
from lazygp_jax.study.loop.driver import Driver
from lazygp_jax.study.loop.plan import Plan

_SECONDS_FOR_SCHEDULER = 2.0


class StudyJobs:
    def __init__(self, store: Directory, controller: Controller) -> None:
        self._store = store
        self._controller = controller
        self._jobs = Jobs(store, controller)

    @property
    def program(self) -> Program:
        """The one in the study's settings."""
        with self._store.reading():
            return from_settings(self._store.settings.program)

    @program.setter
    def program(self, new: Program) -> None:
        with self._store.transaction():
            self._store.configure(dataclasses.replace(self._store.settings, program=new.plain()))

    def running(self) -> list[Trial]:
        return self._jobs.running()

    def submit(self, params: Params | None = None, *, timeout: float | None = None) -> Trial:
        """Start one job, however many are running: at `params`, or where the search chooses."""
        runner = JobRunner(self._store, self._controller, timeout)
        self._jobs.collect()
        if params is None:
            [trial] = self._controller.ask(1, runner.notes)
        else:
            with self._store.transaction() as record:
                given = Start(record.space.accept(params), "manual")
                trial = self._controller.start(given, runner.notes)
        try:
            runner.submit(trial)
        except (Unreachable, OSError):
            if not runner.jobs.has_submitted(trial):
                self._jobs.give_up(trial)
            raise
        return trial

    def wait(
        self,
        trials: Iterable[Trial],
        *,
        callback: Callable[[Trial], Any] = lambda trial: None,
        poll_interval: float | None = None,
        progress: bool = False,
    ) -> None:
        """Return when these jobs have ended. `callback` gets each as it does."""
        runner = JobRunner(self._store, self._controller, poll_interval=poll_interval)
        plan = Plan(n_trials=0)
        Driver(self._controller, runner, plan, callback, adopted=trials, progress=progress).run()

    def collect(self) -> None:
        """Record the jobs that have ended, as far as that can be done quickly and is allowed."""
        with _if_possible():
            self._jobs.collect()
            self._jobs.settle(*self._poll())

    def _preview(self, store: Preview) -> None:
        answer: tuple[list[Trial], dict[str, Status]] = [], {}
        with _if_possible():
            answer = self._poll()
        with _if_possible():
            self._jobs.preview(store, *answer)

    def _poll(self) -> tuple[list[Trial], dict[str, Status]]:
        """The submitted trials and their jobs' statuses. queue.Empty if the scheduler is slow."""
        polled = self._jobs.submitted()
        if not polled:
            return [], {}
        answers: queue.Queue[Any] = queue.Queue()

        def poll() -> None:
            try:
                answers.put(self._jobs.poll(polled))
            except Exception as error:
                answers.put(error)

        threading.Thread(target=poll, daemon=True).start()
        answer = answers.get(timeout=_SECONDS_FOR_SCHEDULER)
        if isinstance(answer, Exception):
            raise answer
        return polled, answer


@contextlib.contextmanager
def _if_possible() -> Iterator[None]:
    try:
        yield
    except (queue.Empty, Unreachable, OSError, ValueError) as error:
        why = str(error) or "the scheduler is slow to answer"
        warnings.warn(f"Some trials shown as running may have ended: {why}", stacklevel=1)
