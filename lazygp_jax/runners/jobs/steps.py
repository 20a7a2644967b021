"""Moves the steps that a job has written into its trial's curve.

How far they have been read is kept beside them, and changes only under the study's lock, so any
process may do it. After a crash some are read again, and are passed over.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from lazygp_jax.core.decisions import Stop
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.base import Listener
from lazygp_jax.runners.jobs import description, printed, reports, supervisor
from lazygp_jax.runners.jobs.protocol import Job

# Steps that came together are judged one by one, as a function's are. Older ones are not: while
# nobody was looking, the run may have recovered.
_MOST_JUDGED = 50
_SECONDS_FRESH = 3.0
_SAME_MOMENT = 1e-5  # seconds, as the journal rounds them


class _Step(NamedTuple):
    step: Step
    clock: float  # the job's run time so far


def _parsed(lines: bytes, objective: str) -> Iterator[_Step]:
    for line in lines.splitlines():
        with contextlib.suppress(ValueError, TypeError):  # cut short, as its job was killed
            number, text, texts, clock, *more = json.loads(line)
            value, metrics = printed.number(text), reports.numbers(texts)
            yield _Step(
                Step(metrics | {objective: value} if metrics else value, number, *more), clock
            )


def _unheard(steps: list[_Step], trial: Trial | None) -> list[_Step]:
    """Those after the trial's last report, if it is among them. The rest would count twice."""
    if trial is None or not trial.step:
        return steps
    heard_at = trial._seconds - trial._seconds_before
    for place, (given, clock) in enumerate(steps):
        if given.step == trial.step and abs(clock - heard_at) < _SAME_MOMENT:
            _, last_value = trial.curve[-1]
            values = given.value.values() if isinstance(given.value, dict) else [given.value]
            if last_value in values:
                return steps[place + 1 :]
    return steps


class Steps:
    def __init__(self, listener: Listener) -> None:
        self._listener, self._store = listener, listener.store
        self._sizes: dict[str, int] = {}  # of each job's file, when this process last read it

    def forget(self, name: str) -> None:
        self._sizes.pop(name, None)

    def take(self, trial_id: int, job: Job, *, judge: bool) -> bool:
        """Returns whether there were any. With `judge`, the trial may be stopped."""
        with (
            contextlib.suppress(FileNotFoundError),
            job.script.with_suffix(supervisor.STEPS).open("rb") as file,
        ):
            if (size := os.fstat(file.fileno()).st_size) == self._sizes.get(job.name, 0):
                return False
            with self._store.transaction(), self._from_the_mark(job, file):
                start = file.tell()
                lines = b"".join(file.read().rpartition(b"\n")[:2])
                objective = self._store.settings.goal.objectives[0]
                steps = list(_parsed(lines, objective))
                trial = self._store.record.trials.get(trial_id)
                self._report(trial_id, _unheard(steps, trial), judge)
                file.seek(start + len(lines))
            self._sizes[job.name] = size
            return bool(lines)
        return False

    @contextlib.contextmanager
    def _from_the_mark(self, job: Job, file: BinaryIO) -> Iterator[None]:
        if self._store.read_only:  # it reads them all, as the mark may be ahead of its journal
            yield
            return
        with job.script.with_suffix(description.READ).open("r+b") as mark:
            file.seek(int(mark.read()))
            yield
            mark.seek(0)
            mark.write(description.mark(file.tell()))

    def _report(self, trial_id: int, steps: list[_Step], judge: bool) -> None:
        fresh: list[_Step] = []
        while judge and steps and len(fresh) < _MOST_JUDGED:
            if fresh and not 0 <= fresh[0].clock - steps[-1].clock <= _SECONDS_FRESH:
                break
            fresh.append(steps.pop())
        for batch, judged in [(steps, False), *(([step], True) for step in reversed(fresh))]:
            pairs = [each.step for each in batch]
            if batch:
                clock = batch[-1].clock
                verdict = self._listener.report(trial_id, pairs, judge=judged, run_time=clock)
                if isinstance(verdict, Stop):
                    return
