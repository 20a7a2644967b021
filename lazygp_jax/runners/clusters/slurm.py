"""Jobs on Slurm. It needs no accounting: the job itself reports how it ended."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
from collections.abc import Sequence

from lazygp_jax.runners.clusters.commands import call
from lazygp_jax.runners.jobs import description, directives
from lazygp_jax.runners.jobs.protocol import Job, Rejected, Status, Unreachable
from lazygp_jax.storage import files
from lazygp_jax.storage.output import tail

_TEMPORARY = (
    "unable to contact|timed out|connect failure|connection refused|temporarily|try again"
    "|zero bytes|standby mode|communication|(Max|Grp)Submit"
)
_TIME_LIMIT = Status("failed", "it reached Slurm's time limit")
_MEMORY_LIMIT = Status("failed", "it reached Slurm's memory limit")
_ENDED = {
    "TIMEOUT": _TIME_LIMIT,
    "OUT_OF_MEMORY": _MEMORY_LIMIT,
    "CANCELLED": Status("lost", "it was cancelled"),
    "PREEMPTED": Status("lost", "it was preempted"),
    "NODE_FAIL": Status("lost", "its node failed"),
    "BOOT_FAIL": Status("lost", "its node failed to boot"),
    "DEADLINE": Status("lost", "it missed its deadline"),
    "COMPLETED": None,
    "FAILED": None,
}
_WAITING = ("PENDING", "REQUEUE", "SPECIAL_EXIT", "RESV_DEL_HOLD")
# A job that OverMemoryKill ends has one of these states, and only its log says why.
_VAGUE = ("CANCELLED", "FAILED", "COMPLETED", None)
_OUT_OF_MEMORY = re.compile(
    r"error: .{0,200}(exceeded (job |step |virtual )*memory limit|oom[-_]kill event)", re.IGNORECASE
)
_NEW_ATTEMPT = re.compile(r"DUE TO (?:JOB REQUEUE|PREEMPTION|NODE FAILURE)")

_OF_A_JOB = re.compile(r"SLURMD?_.*|SRUN_DEBUG|PMIX?_.*")
_OF_THE_USER = re.compile(
    r"SLURM_(CONF|CONF_SERVER|CLUSTERS|JWT|TIME_FORMAT|DEBUG_FLAGS|EXIT_\w+|MPI_TYPE|ROOT|HOME)"
)
# Each trial is one job, which we do not wait for.
_NOT_FOR_A_TRIAL = ("SBATCH_WAIT", "SBATCH_ARRAY_INX")
_OF_ITS_GPUS = (
    "CUDA_VISIBLE_DEVICES",
    "HIP_VISIBLE_DEVICES",
    "ROCR_VISIBLE_DEVICES",
    "GPU_DEVICE_ORDINAL",
)


def _own_environment() -> dict[str, str]:
    given = {k: v for k, v in os.environ.items() if k not in _NOT_FOR_A_TRIAL}
    if "SLURM_JOB_ID" not in given:
        return given
    # `run` is itself a job, and what describes that job would mislead the trials' srun.
    return {
        name: value
        for name, value in given.items()
        if _OF_THE_USER.fullmatch(name) or not (_OF_A_JOB.fullmatch(name) or name in _OF_ITS_GPUS)
    }


def _named_cluster(options: Sequence[str]) -> str | None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("-M", "--clusters", "--cluster", nargs="?")
    return parser.parse_known_args(options)[0].clusters


def _limit_in_log(job: Job) -> Status | None:
    last_attempt = _NEW_ATTEMPT.split(tail(job.log))[-1]
    if "DUE TO TIME LIMIT ***" in last_attempt:
        return _TIME_LIMIT
    return _MEMORY_LIMIT if _OUT_OF_MEMORY.search(last_attempt) else None


class _Cluster:
    def __init__(self, name: str, jobs: list[Job]) -> None:
        self._is_several = "," in name or name.lower() == "all"
        self._where, self._jobs = [f"--clusters={name}"] if name else [], jobs
        self._users = ",".join({job.user for job in jobs})

    def _call(self, program: str, *arguments: str) -> str:
        # Someone's own defaults, such as SQUEUE_PARTITION, would hide jobs.
        hiding = ("SQUEUE_", "SCANCEL_", "SACCT_", "SLURM_CLUSTERS")
        env = {k: v for k, v in os.environ.items() if not k.startswith(hiding)}
        return call([program, *self._where, *arguments], env=env)

    def _queue(self) -> dict[str, list[str]]:
        everything = ("--all", "--states=all", "--noheader", f"--user={self._users}")
        listing = self._call("squeue", *everything, "--format=%i|%T|%r|%j")
        names = {job.name for job in self._jobs}
        rows = (line.split("|", 3) for line in listing.splitlines())
        return {row[3]: row[:3] for row in rows if len(row) == 4 and row[3] in names}

    def _accounts(self, jobs: list[Job]) -> dict[str, str]:
        """The last states that sacct has, if the site keeps accounts."""
        ids = ",".join(job.id for job in jobs if job.id and job.id.isdecimal())
        layout = ("--noheader", "--parsable2", "--format=JobID,State,JobName")
        try:
            listing = self._call("sacct", *layout, f"--jobs={ids}") if ids else ""
        except (Rejected, Unreachable):
            return {}
        rows = [row for line in listing.splitlines() if len(row := line.split("|", 2)) == 3]
        # Memory often runs out in a step, and the job's own row then says FAILED.
        starved = {row[0].partition(".")[0] for row in rows if row[1] == "OUT_OF_MEMORY"}
        states = {name: (job_id, state.partition(" ")[0]) for job_id, state, name in rows}
        return {
            name: "OUT_OF_MEMORY" if job_id in starved and state in _VAGUE else state
            for name, (job_id, state) in states.items()
        }

    def poll(self) -> dict[str, Status]:
        queue, found = self._queue(), {}
        accounts = self._accounts([job for job in self._jobs if job.name not in queue])
        for job in self._jobs:
            _, state, reason = queue.get(job.name) or ("", accounts.get(job.name), "")
            if job.name in queue and state not in _ENDED:
                waiting = str(state).startswith(_WAITING)
                found[job.name] = Status("queued", reason) if waiting else Status("running")
                continue
            vague = state in _VAGUE or state not in _ENDED
            if status := (vague and _limit_in_log(job)) or _ENDED.get(str(state)):
                found[job.name] = status
        return found

    def cancel(self) -> None:
        live = {name: row[0] for name, row in self._queue().items() if row[1] not in _ENDED}
        if self._is_several:  # an id may be another job's on another cluster
            for name in live:
                self._call("scancel", "--quiet", f"--name={name}")
        elif live:
            self._call("scancel", "--quiet", *live.values())


class Slurm:
    def __init__(self, options: Sequence[str]) -> None:
        self._options = list(options)

    def submit(self, job: Job) -> str:
        # Slurm expands % in a file name, unless the name has a backslash, which it removes.
        log = str(job.log)
        log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
        streams = [f"--output={log}", f"--error={log}", "--open-mode=append"]
        # Another process may poll, with other variables, and this one may die before the answer.
        record = job.script.with_suffix(description.CLUSTER)
        files.replace(record, os.fsencode(self._destination(job)))
        answer = call(
            ["sbatch", *self._options, "--parsable", f"--job-name={job.name}", *streams],
            temporary=_TEMPORARY,
            stdin=job.script.read_bytes(),
            env=_own_environment(),
            cwd=description.submit_from(job),
        )
        job_id, _, cluster = answer.strip().rpartition("\n")[2].partition(";")
        if cluster and record.exists():
            with contextlib.suppress(OSError):  # the job is there, and the first record finds it
                files.replace(record, os.fsencode(cluster))
        return job_id

    def _destination(self, job: Job) -> str:
        """The clusters that sbatch will choose among, by its order of precedence."""
        in_script = directives.words(directives.read(job.script, "slurm"), "slurm")
        variable = os.environ.get("SLURM_CLUSTERS") or os.environ.get("SBATCH_CLUSTERS")
        return _named_cluster(self._options) or variable or _named_cluster(in_script) or ""

    def _clusters(self, jobs: Sequence[Job]) -> list[_Cluster]:
        groups: dict[str, list[Job]] = {}
        for job in jobs:
            try:
                name = os.fsdecode(job.script.with_suffix(description.CLUSTER).read_bytes())
            except FileNotFoundError:  # an earlier release submitted it
                name = self._destination(job)
            groups.setdefault(name, []).append(job)
        return [_Cluster(name, group) for name, group in groups.items()]

    def poll(self, jobs: Sequence[Job]) -> dict[str, Status]:
        return {k: v for cluster in self._clusters(jobs) for k, v in cluster.poll().items()}

    def cancel(self, jobs: Sequence[Job]) -> None:
        for cluster in self._clusters(jobs):
            cluster.cancel()
