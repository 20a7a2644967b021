"""A study's trials as jobs: starts them, collects them and cancels them.

Every step can be cut short and done again, by any process. A job's name is in the journal before
the job exists, and its report is removed only after its result is in the journal.
"""

from __future__ import annotations

import contextlib
import getpass
import json
import os
import pwd
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.events import Deleted, Noted
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners import environment
from lazygp_jax.runners.base import Listener
from lazygp_jax.runners.jobs import description, ownership, protocol, reports, supervisor
from lazygp_jax.runners.jobs.program import Program
from lazygp_jax.runners.jobs.protocol import Job, Rejected, Runner, Status, Unreachable
from lazygp_jax.runners.jobs.steps import Steps
from lazygp_jax.storage import files, locks
from lazygp_jax.storage.directory import LOCKS, Directory
from lazygp_jax.storage.output import OUTPUT
from lazygp_jax.storage.preview import Preview
from lazygp_jax.storage.record import Record

JOBS = "jobs"
_LIVE = ("queued", "running")
_NOT_OURS = Status("lost", "its job was not started from this copy of the study")
_TOLD_TO_END = (State.STOPPED, State.PAUSED, State.FAILED)
_NAME = re.compile(r"lazygp-(\d+)-[0-9a-f]+")


def _user() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name  # $USER can be stale after su
    except KeyError:
        return getpass.getuser()


def notes_for(trial_id: int, program: Program) -> dict[str, Any]:
    """The notes that make a new trial a job."""
    return {
        "job": f"lazygp-{trial_id}-{secrets.token_hex(4)}",
        "runner": program.runner,
        "runner_options": program.runner_options,
        "user": _user(),
        "output": f"{OUTPUT}/{trial_id}.log",
    }


def _is_job(trial: Trial) -> bool:
    return bool(_NAME.fullmatch(str(trial.notes.get("job"))))


def _trial_of(record: Record, name: str) -> Trial | None:
    parsed = _NAME.fullmatch(name)
    trial = record.trials.get(int(parsed[1])) if parsed else None
    return trial if trial and trial.notes.get("job") == name else None


def still_saving(study: Path, record: Record) -> list[Trial]:
    """The trials that a step has ended, and whose jobs may still be saving."""
    trials = (_trial_of(record, path.stem) for path in (study / JOBS).glob(f"*{description.READ}"))
    return [trial for trial in trials if trial and trial.state in _TOLD_TO_END]


def _final(found: Mapping[str, reports.Report]) -> list[tuple[str, reports.Report]]:
    final = [item for item in found.items() if reports.is_final(item[1])]
    return sorted(final, key=lambda item: item[1]["finished"])


def _over(
    polled: Iterable[Trial], statuses: Mapping[str, Status]
) -> Iterator[tuple[Trial, Status | None]]:
    for trial in polled:
        status = statuses.get(trial.notes["job"])
        if not (trial.state in (State.COMPLETE, State.LOST) or (status and status.state in _LIVE)):
            yield trial, status


class Jobs:
    def __init__(self, store: Directory, listener: Listener) -> None:
        self._listener = listener
        self._store, self._folder = store, store.path / JOBS
        self._runners: dict[tuple, Runner] = {}
        self._steps = Steps(listener)
        self._unrecorded_ids: dict[str, str] = {}

    def running(self) -> list[Trial]:
        with self._store.reading() as record:
            return list(filter(_is_job, record.running.values()))

    def stopping(self) -> list[Trial]:
        with self._store.reading() as record:
            return still_saving(self._store.path, record)

    def held_up(self) -> set[str]:
        """The jobs that are writing their reports, which takes long only on a full disk."""
        return {path.stem for path in self._folder.glob(f"*{supervisor.DRAFT}")}

    def _job(self, trial: Trial) -> Job:
        name, log = trial.notes["job"], self._store.path / OUTPUT / f"{trial.id}.log"
        script = self._folder / f"{name}.sh"
        return Job(name, script, log, trial.notes["user"], trial.notes.get("job_id"))

    def _by_runner(self, trials: Iterable[Trial]) -> list[tuple[Runner, list[Job]]]:
        groups: dict[tuple, list[Job]] = {}
        for trial in trials:
            key = (trial.notes["runner"], tuple(trial.notes["runner_options"]))
            groups.setdefault(key, []).append(self._job(trial))
            if key not in self._runners:
                self._runners[key] = protocol.load(*key)
        return [(self._runners[key], jobs) for key, jobs in groups.items()]

    def _owns(self, trial: Trial) -> bool:
        return ownership.is_ours(self._job(trial), may_write=not self._store.read_only)

    def submit(self, trial: Trial, program: Program, variables: Mapping[str, str]) -> None:
        """After Unreachable or a full disk, call it again. After other errors the trial is gone."""
        try:
            [(runner, [job])] = self._by_runner([trial])
            if not job.script.exists():
                own = {**variables, **environment.gpu_of(trial)}
                store = self._store
                ownership.mark(job)
                description.write(job, program, store.path, store.settings, trial, own)
                job_id = runner.submit(job)
            elif self._reports().get(job.name) or job.name in runner.poll([job]):
                # The earlier try got through, though its answer or its record did not.
                job_id = self._unrecorded_ids.get(job.name, job.name)
            else:
                job_id = runner.submit(job)
        except (Rejected, OSError, ValueError) as error:
            if not files.no_room(error):
                self.give_up(trial)
            raise
        self._unrecorded_ids[job.name] = job_id
        with self._store.transaction() as record:
            if record.trials.get(trial.id) is trial:
                self._store.commit(Noted(id=trial.id, notes={"job_id": str(job_id)}))
        del self._unrecorded_ids[job.name]

    def has_submitted(self, trial: Trial) -> bool:
        """Whether its job exists, though a full disk has kept its id out of the journal."""
        return trial.notes["job"] in self._unrecorded_ids

    def give_up(self, trial: Trial) -> None:
        """Undo a start that could not be submitted. A resumed trial keeps all that it had."""
        if trial._resumed_at is None:
            self.withdraw(trial)
        elif trial.state == State.RUNNING:
            self._tidy(trial.notes["job"])
            self._listener.finish(trial.id, outcome.lost("its job could not be submitted"))

    def withdraw(self, trial: Trial) -> None:
        """Delete a trial with its files. Should its job start after all, it finds nothing to do."""
        with self._store.transaction() as record:
            if record.trials.get(trial.id) is not trial:
                return
            self._store.commit(Deleted(id=trial.id, time=time.time()))
        if _is_job(trial):
            self._tidy(trial.notes["job"])
            self._job(trial).log.unlink(missing_ok=True)

    def _tidy(self, name: str, *, keep_report: bool = False) -> None:
        # The report goes last: while it is there, the next collection finishes the tidying.
        self._steps.forget(name)
        for suffix in (*description.SUFFIXES, ownership.HOME, supervisor.REPORT):
            if not (keep_report and suffix == supervisor.REPORT):
                (self._folder / f"{name}{suffix}").unlink(missing_ok=True)

    def _reports(self, suffix: str = supervisor.REPORT) -> dict[str, reports.Report]:
        found = {}
        # Listing the folder makes NFS look again; asking for one name can get a cached "no".
        for path in self._folder.glob(f"*{suffix}"):
            with contextlib.suppress(FileNotFoundError, ValueError):
                found[path.stem] = json.loads(path.read_bytes())
        return found

    def _end(self, name: str, ending: Ending, *, late: bool) -> None:
        """Tell the job's trial, unless another process has. With `late`, even a lost one."""
        with self._store.transaction() as record:
            trial = _trial_of(record, name)
            if trial and record.awaits(trial.id) and (late or trial.state != State.LOST):
                self._steps.take(trial.id, self._job(trial), judge=False)
                if ending.was_interrupted and self._store.settings.options.resumable:
                    ending = reports.as_interrupted(trial, ending)
                was_told = ending.was_told_to_end or ending.state != State.COMPLETE
                if not (trial.state == State.PAUSED and was_told):
                    self._listener.finish(trial.id, ending.changed(was_told_to_end=False))

    def _end_as_reported(self, name: str, report: reports.Report) -> None:
        settings = self._store.settings
        self._end(name, reports.ending(settings.space, settings.goal, report), late=True)

    def _end_as_over(
        self, trial: Trial, status: Status | None, last: reports.Report | None
    ) -> None:
        if last and reports.is_final(last):
            self._end_as_reported(trial.notes["job"], last)
        else:
            ending = reports.ending_without_result(status, last, submitted="job_id" in trial.notes)
            self._end(trial.notes["job"], ending, late=False)

    def _last_words(self) -> dict[str, reports.Report]:
        """For jobs that are over. One killed as it reported may have left a whole draft."""
        drafts = self._reports(supervisor.DRAFT)
        return drafts | self._reports() | dict(_final(drafts))

    def collect(self, *, judge: bool = False) -> bool:
        """Record the results and steps that jobs have written, and say whether there were any.

        No scheduler is asked. With `judge`, the stopping rule is.
        """
        self._store.check_writable()
        final = _final(self._reports())
        for name, report in final:
            self._end_as_reported(name, report)
            self._tidy(name)
        if self._store.settings.options.max_steps is None:
            return bool(final)
        try:
            news = [self._steps.take(t.id, self._job(t), judge=judge) for t in self.running()]
        finally:
            for trial in self.stopping():  # also for a process that died before it could
                self._job(trial).script.with_suffix(supervisor.STOP).touch()
        return bool(final) or any(news)

    def submitted(self) -> list[Trial]:
        """The running jobs, but for those that a live driver is just now submitting."""
        trials = (*self.running(), *self.stopping())
        with self._store.reading() as record:  # second, or a new trial would seem to have no owner
            owners, folder = dict(record.owners), self._store.path / LOCKS
        return [
            trial
            for trial in trials
            if "job_id" in trial.notes or not locks.is_held(folder, owners.get(trial.id, ""))
        ]

    def poll(self, trials: Iterable[Trial]) -> dict[str, Status]:
        """Ask each scheduler once. Raises Unreachable if one gives no answer."""
        is_own = {trial: self._owns(trial) for trial in trials}
        found = {t.notes["job"]: _NOT_OURS for t in is_own if "job_id" in t.notes and not is_own[t]}
        for runner, jobs in self._by_runner(filter(is_own.get, is_own)):
            try:
                found |= runner.poll(jobs)
            except Rejected as error:
                raise Unreachable(str(error)) from None
        return found

    def settle(
        self, polled: Iterable[Trial], statuses: Mapping[str, Status], *, judge: bool = False
    ) -> None:
        """End those of the polled trials whose jobs are over."""
        self.collect(judge=judge)  # a job that was gone by the poll had written its report before
        last = self._last_words()
        for trial, status in _over(polled, statuses):
            report = last.get(name := trial.notes["job"])
            # A job in an error state would stay in the queue, and a local one may leave processes.
            if status or trial.notes["runner"] == "local":
                with contextlib.suppress(Unreachable, Rejected):
                    self.cancel([trial])
            self._end_as_over(trial, status, report)
            self._tidy(name, keep_report=report is None)

    def preview(self, store: Preview, polled: list[Trial], statuses: Mapping[str, Status]) -> None:
        """As `settle`, in memory alone."""
        final, last = _final(self._reports()), self._last_words()
        store.finish_reading()
        for name, report in final:
            self._end_as_reported(name, report)
        for trial in self.running():
            self._steps.take(trial.id, self._job(trial), judge=False)
        for trial, status in _over(polled, statuses):
            self._end_as_over(trial, status, last.get(trial.notes["job"]))

    def cancel(self, trials: Iterable[Trial]) -> None:
        self._store.check_writable()
        live = {*self.running(), *self.stopping()}
        running = [trial for trial in trials if trial in live and self._owns(trial)]
        for runner, jobs in self._by_runner(running):
            runner.cancel(jobs)

    def clear(self) -> None:
        """Cancel every job, and drop every trial and its output."""
        with self._store.transaction():
            self.cancel([*self.running(), *self.stopping()])
            self._store.clear()
            for folder in (self._folder, self._store.path / OUTPUT):
                shutil.rmtree(folder, ignore_errors=True)
