"""Runs a Python function's trials, and records what they report and return."""

from __future__ import annotations

import concurrent.futures
import contextlib
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.decisions import GoOn
from lazygp_jax.core.events import TrialEvent
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners import environment
from lazygp_jax.runners.base import Listener
from lazygp_jax.runners.functions import places, team
from lazygp_jax.runners.functions.evaluation import Call
from lazygp_jax.runtime import forks
from lazygp_jax.storage import locks, results
from lazygp_jax.storage.recovery import spool

_PAUSE = 0.2
_SECONDS_FOR_ROOM = 5.0  # between a report's tries on a full disk, each of which reads the journal
_INTERRUPTED = outcome.lost("optimize was interrupted")


class FunctionRunner:
    def __init__(
        self,
        listener: Listener,
        objective: Callable[..., Any],
        *,
        n_parallel: int,
        executor: Executor | None,
        timeout: float | None,
        gpus: Sequence[str],
        on_report: Callable[[], None],
    ) -> None:
        self._listener, self._store = listener, listener.store
        self._objective, self._on_report = objective, on_report
        self._unfinished: dict[Trial, Future | None] = {}
        self._error: Exception | None = None
        self._next_try = 0.0
        self._told_to_end: set[int] = set()  # another process may have resumed them since
        self._begun: set[int] = set()  # on an executor, since they were last submitted
        needs_workers = timeout or gpus or (executor is None and n_parallel > 1)
        self._threads = environment.threads(n_parallel) if needs_workers else {}
        self._sharing = (n_parallel if needs_workers else 1), gpus
        if needs_workers:
            places.shipped(objective)  # to refuse it before any trial starts
        self._place: places.Place
        if executor is not None:
            self._place = places.OnExecutor(self._hear, executor, timeout)
        elif needs_workers:
            self._place = places.Workers(self._hear, n_parallel, timeout)
        else:
            self._place = places.Inline(self._hear)
        if not needs_workers:
            forks.undecided.add(self)

    def notes(self, trial_id: int) -> dict[str, Any]:
        return {}

    def start(self, trials: Sequence[Trial]) -> None:
        self._unfinished |= dict.fromkeys(trials)
        settings, directory = self._store.settings, self._store.path
        for trial in trials:
            self._begun.discard(trial.id)
            spool_at = directory and spool.path_for(directory, trial)
            given = (settings.space, settings.goal, settings.options.max_steps, spool_at)
            home = self._store.record.home
            call = Call(self._objective, trial.id, trial.params, *given, home, trial.seed)
            call = call._replace(
                flat_params=trial.flat_params,
                result=settings.options.result,
                call_number=team.call_number(),
            )
            if settings.options.resumable:
                call = call._replace(
                    curve=trial.curve, lock_in=directory and directory / locks.FOLDER
                )
            variables = self._threads | environment.gpu_of(trial)
            variables |= environment.gpu_memory(trial, *self._sharing)
            self._unfinished[trial] = self._place.submit(call, variables)

    @contextlib.contextmanager
    def _or_later(self, events: Callable[[], Sequence[TrialEvent]]) -> Iterator[None]:
        """If the disk is full or gone, the store keeps the events until it can write them."""
        try:
            yield
        except OSError:
            if not self._store.path:
                raise
            self._store.write_later(events())

    def _report(self, trial_id: int, steps: results.Steps, *, judge: bool) -> bool:
        goal = self._store.settings.goal
        if self._store.unwritten and time.monotonic() < self._next_try:
            self._store.write_later(results.report_events(goal, trial_id, steps))
            return False
        self._next_try = time.monotonic() + _SECONDS_FOR_ROOM
        with self._or_later(lambda: results.report_events(goal, trial_id, steps)):
            return self._listener.report(trial_id, steps, judge=judge) != GoOn()
        return False

    def _hear(self, trial_id: int, step: Sequence[Any]) -> bool:
        """Any thread may call this. An error of ours is not the trial's, which goes on."""
        if not step:
            is_again = trial_id in self._begun
            self._begun.add(trial_id)
            return is_again
        try:
            is_over = self._report(trial_id, [Step(*step)], judge=self._error is None)
            if is_over:
                self._told_to_end.add(trial_id)
            self._on_report()
        except Exception as error:
            self._error = self._error or error
            return False
        return is_over

    def wait(self) -> None:
        self._wait()
        if self._error:
            raise self._error

    def _wait(self) -> None:
        if futures := [future for future in self._unfinished.values() if future]:
            concurrent.futures.wait(futures, _PAUSE, concurrent.futures.FIRST_COMPLETED)
        else:
            time.sleep(_PAUSE)
        for trial, future in list(self._unfinished.items()):
            if future and future.done():
                self._finish(trial, _ending(future))

    def _finish(self, trial: Trial, ending: Ending) -> None:
        forks.undecided.discard(self)
        store, warning = self._store, None
        if ending.unsent:
            self._report(trial.id, [Step(*step) for step in ending.unsent], judge=False)
            warning = (
                "A worker could not reach this process, so its trial could not be stopped early. "
                "That needs an executor on this host, Dask, or a Program."
            )
        goal = store.settings.goal
        was_told = trial.id in self._told_to_end
        self._told_to_end.discard(trial.id)
        late = [] if was_told else [ending]
        with self._or_later(
            lambda: [results.last_event(goal, trial.id, e, trial.metrics) for e in late]
        ):
            self._listener.finish(trial.id, ending.changed(was_told_to_end=was_told))
            if store.path:
                spool.remove(spool.path_for(store.path, trial))
        del self._unfinished[trial]
        if warning := warning or trial.notes.get("warning"):
            warnings.warn(warning, stacklevel=1)
        if trial.state in (State.STOPPED, State.PAUSED) and "traceback" in ending.notes:
            warnings.warn(f"Trial {trial.id} raised as it stopped: {ending.reason}", stacklevel=1)

    def running(self) -> list[Trial]:
        return list(self._unfinished)

    def activity(self) -> str:
        return ""

    def close(self, *, wait: bool) -> None:
        forks.undecided.discard(self)
        try:
            while wait and any(self._unfinished.values()):
                self._wait()
        finally:
            cut_short = [
                t for t, future in self._unfinished.items() if not (future and future.done())
            ]
            self._place.close()
            for trial, future in list(self._unfinished.items()):
                is_over = future and (future.cancel() or future.done())
                ending = _ending(future) if future and is_over else _INTERRUPTED
                in_vain = trial in cut_short and ending.state != State.COMPLETE
                self._finish(trial, _INTERRUPTED if in_vain else ending)


def _ending(future: Future[Ending]) -> Ending:
    if future.cancelled():
        return outcome.lost("it was cancelled")
    if error := future.exception():
        raised = outcome.raised(error, "".join(traceback.format_exception(error)))
        return raised.changed(state=State.LOST)
    return future.result()
