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
from collections.abc import Iterable, Mapping
from typing import Any

from lazygp_jax.runners import description, environment, protocol, reports, supervisor
from lazygp_jax.runners.program import Program
from lazygp_jax.runners.protocol import Job, Rejected, Runner, Status, Unreachable
from lazygp_jax.storage import locks, results
from lazygp_jax.storage.output import OUTPUT
from lazygp_jax.storage.stores import LOCKS, Directory
from lazygp_jax.storage.trial import Trial

JOBS = "jobs"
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


class Jobs:
    def __init__(self, store: Directory) -> None:
        self._store, self._folder = store, store.path / JOBS
        self._runners: dict[tuple, Runner] = {}

    def running(self) -> list[Trial]:
        with self._store.reading() as record:
            return list(filter(_is_job, record.running.values()))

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

    def _describe(self, trial: Trial, job: Job, program: Program) -> None:
        variables = {"LAZYGP_TRIAL": str(trial.id)} | environment.gpu_of(trial)
        names = list(self._store.settings.space)
        description.write(job, program, self._store.path, trial.params, names, variables)

    def submit(self, trial: Trial, program: Program) -> None:
        """After Unreachable, call it again. After any other error, the trial is gone."""
        try:
            [(runner, [job])] = self._by_runner([trial])
            if not job.script.exists():
                self._describe(trial, job, program)
                job_id = runner.submit(job)
            elif self._reports().get(job.name) or job.name in runner.poll([job]):
                job_id = job.name  # the earlier try got through, though its answer did not
            else:
                job_id = runner.submit(job)
        except (Rejected, OSError, ValueError):
            self.withdraw(trial)
            raise
        with self._store.transaction() as record:
            if record.trials.get(trial.id) is trial:
                self._store.commit({"op": "note", "id": trial.id, "notes": {"job_id": str(job_id)}})

    def withdraw(self, trial: Trial) -> None:
        """Delete a trial with its files. Should its job start after all, it finds nothing to do."""
        with self._store.transaction() as record:
            if record.trials.get(trial.id) is not trial:
                return
            self._store.commit({"op": "delete", "id": trial.id, "time": time.time()})
        if _is_job(trial):
            self._tidy(trial.notes["job"])
            self._job(trial).log.unlink(missing_ok=True)

    def _tidy(self, name: str, *, keep_report: bool = False) -> None:
        # The report goes last: while it is there, the next collection finishes the tidying.
        for suffix in (*description.SUFFIXES, supervisor.REPORT):
            if not (keep_report and suffix == supervisor.REPORT):
                (self._folder / f"{name}{suffix}").unlink(missing_ok=True)

    def _reports(self) -> dict[str, reports.Report]:
        found = {}
        # Listing the folder makes NFS look again; asking for one name can get a cached "no".
        for path in self._folder.glob(f"*{supervisor.REPORT}"):
            with contextlib.suppress(FileNotFoundError, ValueError):
                found[path.stem] = json.loads(path.read_bytes())
        return found

    def _end(self, name: str, fields: dict[str, Any], *, late: bool) -> None:
        """Tell the job's trial, unless another process has. With `late`, even a lost one."""
        parsed = _NAME.fullmatch(name)
        with self._store.transaction() as record:
            trial = record.trials.get(int(parsed[1])) if parsed else None
            if trial is None or trial.notes.get("job") != name:
                return
            if record.awaits(trial.id) if late else trial.state == "running":
                results.finish(self._store, trial.id, fields)

    def collect(self) -> None:
        """Record the results that jobs have reported. No scheduler is asked."""
        final = [item for item in self._reports().items() if reports.is_final(item[1])]
        for name, report in sorted(final, key=lambda item: item[1]["finished"]):
            self._end(name, reports.ending(self._store.settings.space, report), late=True)
            self._tidy(name)

    def submitted(self) -> list[Trial]:
        """The running jobs, but for those that a live driver is just now submitting."""
        with self._store.reading() as record:
            owners, folder = dict(record.owners), self._store.path / LOCKS
        return [
            trial
            for trial in self.running()
            if "job_id" in trial.notes or not locks.is_held(folder, owners.get(trial.id, ""))
        ]

    def poll(self, trials: Iterable[Trial]) -> dict[str, Status]:
        """Ask each scheduler once. Raises Unreachable if one gives no answer."""
        found: dict[str, Status] = {}
        for runner, jobs in self._by_runner(trials):
            try:
                found |= runner.poll(jobs)
            except Rejected as error:
                raise Unreachable(str(error)) from None
        return found

    def settle(self, polled: Iterable[Trial], statuses: Mapping[str, Status]) -> None:
        """End those of the polled trials whose jobs are over."""
        self.collect()  # a job that was gone by the poll had written its report before
        unfinished = self._reports()
        for trial in polled:
            name = trial.notes["job"]
            status = statuses.get(name)
            if trial.state != "running" or (status and status.state in ("queued", "running")):
                continue
            if status:  # a job in an error state would otherwise stay in the queue for ever
                with contextlib.suppress(Unreachable, Rejected):
                    self.cancel([trial])
            report, submitted = unfinished.get(name), "job_id" in trial.notes
            if report is None or not reports.is_final(report):
                fields = reports.ending_without_result(status, report, submitted=submitted)
                self._end(name, fields, late=False)
                self._tidy(name, keep_report=report is None)

    def cancel(self, trials: Iterable[Trial]) -> None:
        running = [trial for trial in trials if trial.state == "running" and _is_job(trial)]
        for runner, jobs in self._by_runner(running):
            runner.cancel(jobs)

    def clear(self) -> None:
        """Cancel every job, and drop every trial and its output."""
        with self._store.transaction():
            self.cancel(self.running())
            self._store.clear()
            for folder in (self._folder, self._store.path / OUTPUT):
                shutil.rmtree(folder, ignore_errors=True)
