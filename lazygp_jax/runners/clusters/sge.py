"""Jobs on Grid Engine."""

from __future__ import annotations

import contextlib
import json
import os
import re
from collections.abc import Sequence
from xml.etree import ElementTree

from lazygp_jax.runners.clusters.commands import call
from lazygp_jax.runners.jobs import description, directives, supervisor
from lazygp_jax.runners.jobs.protocol import Job, Rejected, Status, Unreachable

_TEMPORARY = (
    "unable to (send message|contact)|commlib error|failed receiving gdi|timeout"
    "|jobs are allowed per"
)
_TRY_AGAIN = 25  # qsub's exit status for a full quota, however a site words it
_TIME_LIMIT = Status("failed", "it reached Grid Engine's time limit (h_rt)")
_SECONDS_TO_START = 2.0  # of a job's time, before its program runs

_OF_A_JOB = re.compile(
    r"JOB_(ID|NAME|SCRIPT)|PE|PE_HOSTFILE|NSLOTS|NHOSTS|NQUEUES|QUEUE|RESTARTED|REQUEST|TMP|TMPDIR"
    r"|SGE_(TASK_|HGR_|STD|JOB_|BINDING|CKPT_|CWD_).*"
)


def _own_environment() -> dict[str, str]:
    """If `run` is itself a job, what describes that job must not reach the trials."""
    nested = "SGE_JOB_SPOOL_DIR" in os.environ
    return {k: v for k, v in os.environ.items() if not (nested and _OF_A_JOB.fullmatch(k))}


class GridEngine:
    def __init__(self, options: Sequence[str]) -> None:
        self._options = list(options)

    def submit(self, job: Job) -> str:
        # The script redirects its own output, since qsub reads : , and $ in a path as syntax.
        defaults = ["-V", "-o", "/dev/null", "-j", "y"]
        own = ["-terse", "-S", description.shell(), "-b", "n", "-N", job.name]
        command = ["qsub", *defaults, *self._options, *own]
        answer = call(
            command,
            temporary=_TEMPORARY,
            busy_status=_TRY_AGAIN,
            stdin=job.script.read_bytes(),
            env=_own_environment(),
            cwd=description.submit_from(job),
        )
        return answer.strip().rpartition("\n")[2]

    def _rows(self, jobs: Sequence[Job]) -> list[list[str]]:
        # Only the listing tells an unreachable master from a job that has ended; qstat -j cannot.
        users = ",".join({job.user for job in jobs})
        listing = call(["qstat", "-xml", "-s", "prs", "-u", users])
        try:
            root = ElementTree.fromstring(listing)
        except ElementTree.ParseError:
            root = None
        if root is None or root.tag != "job_info":
            raise Unreachable(f"qstat said: {listing:.300}")
        fields, names = ("JB_job_number", "state", "JB_name"), {job.name for job in jobs}
        rows = ([entry.findtext(field, "") for field in fields] for entry in root.iter("job_list"))
        return [row for row in rows if row[2] in names]

    def poll(self, jobs: Sequence[Job]) -> dict[str, Status]:
        found = {name: _status(job_id, state) for job_id, state, name in self._rows(jobs)}
        gone = [job for job in jobs if job.name not in found]
        return found | {job.name: _TIME_LIMIT for job in gone if self._ran_out_of_time(job)}

    def _ran_out_of_time(self, job: Job) -> bool:
        """Grid Engine kills a job at h_rt as qdel does, so only the moment tells the two apart."""
        in_script = directives.words(directives.read(job.script, "sge"), "sge")
        limits = re.findall(r"\bh_rt=([\d:]+)", " ".join([*in_script, *self._options]))
        try:
            report = json.loads(job.script.with_suffix(supervisor.REPORT).read_bytes())
            parts = reversed(limits[-1].split(":"))
            limit = sum(int(part or 0) * 60**place for place, part in enumerate(parts))
            return bool(report["finished"] - report["started"] > limit - _SECONDS_TO_START)
        except (OSError, ValueError, LookupError):
            return False

    def cancel(self, jobs: Sequence[Job]) -> None:
        if ids := [job_id for job_id, _, _ in self._rows(jobs)]:
            with contextlib.suppress(Rejected):  # one has ended meanwhile
                call(["qdel", ",".join(ids)], temporary=_TEMPORARY)


def _status(job_id: str, state: str) -> Status:
    if "E" not in state:
        return (
            Status("queued", "on hold" if "h" in state else "")
            if "w" in state
            else Status("running")
        )
    why = None
    with contextlib.suppress(Unreachable):
        why = re.search(
            r"^error reason\s+\d*:?\s*(.*)", call(["qstat", "-j", job_id]), re.MULTILINE
        )
    return Status("lost", f"Grid Engine could not start it ({why[1] if why else state})")
