"""Jobs on Slurm. It needs no accounting: the job itself reports how it ended."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence

from lazygp_jax.runners.commands import call
from lazygp_jax.runners.protocol import Job, Status
from lazygp_jax.storage.output import tail

_TEMPORARY = (
    "unable to contact|timed out|connect failure|connection refused|temporarily|try again"
    "|zero bytes|standby mode|communication|MaxSubmit"
)
_TIME_LIMIT = Status("failed", "it reached Slurm's time limit")
_ENDED = {
    "TIMEOUT": _TIME_LIMIT,
    "OUT_OF_MEMORY": Status("failed", "it reached Slurm's memory limit"),
    "CANCELLED": Status("lost", "it was cancelled"),
    "PREEMPTED": Status("lost", "it was preempted"),
    "NODE_FAIL": Status("lost", "its node failed"),
    "BOOT_FAIL": Status("lost", "its node failed to boot"),
    "DEADLINE": Status("lost", "it missed its deadline"),
    "COMPLETED": None,
    "FAILED": None,
}


class Slurm:
    def __init__(self, options: Sequence[str]) -> None:
        self._options = list(options)
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        parser.add_argument("-M", "--clusters", "--cluster", nargs="?")
        clusters = parser.parse_known_args(self._options)[0].clusters
        self._where = [f"--clusters={clusters}"] if clusters else []

    def submit(self, job: Job) -> str:
        # Slurm expands % in a file name, unless the name has a backslash, which it removes.
        log = str(job.log)
        log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
        own = ["--parsable", f"--job-name={job.name}", f"--output={log}", "--open-mode=append"]
        command = ["sbatch", *self._options, *own]
        answer = call(command, temporary=_TEMPORARY, stdin=job.script.read_bytes())
        return answer.strip().rpartition("\n")[2].partition(";")[0]

    def _call(self, program: str, *arguments: str) -> str:
        # Someone's own defaults, such as SQUEUE_PARTITION, would hide jobs.
        env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
        return call([program, *self._where, *arguments], env=env)

    def _rows(self, jobs: Sequence[Job]) -> list[list[str]]:
        users = ",".join({job.user for job in jobs})
        everything = ("--all", "--states=all", "--noheader", f"--user={users}")
        listing = self._call("squeue", *everything, "--format=%i|%T|%r|%j")
        names = {job.name for job in jobs}
        rows = (line.split("|", 3) for line in listing.splitlines())
        return [row for row in rows if len(row) == 4 and row[3] in names]

    def poll(self, jobs: Sequence[Job]) -> dict[str, Status]:
        found: dict[str, Status | None] = {}
        for _, state, reason, name in self._rows(jobs):
            waiting = state.startswith(("PENDING", "REQUEUE"))
            status = Status("queued", reason) if waiting else Status("running")
            found[name] = _ENDED.get(state, status)
        for job in jobs:  # squeue soon forgets a job, and its log does not
            if job.name not in found and "DUE TO TIME LIMIT ***" in tail(job.log):
                found[job.name] = _TIME_LIMIT
        return {name: status for name, status in found.items() if status}

    def cancel(self, jobs: Sequence[Job]) -> None:
        if ids := [job_id for job_id, state, _, _ in self._rows(jobs) if state not in _ENDED]:
            self._call("scancel", "--quiet", *ids)
