"""Jobs as processes on this machine.

A job is alive while it holds a lock, and is cancelled through a file, so no process id is ever
trusted, and another host that shares the directory can do both. Where hosts share no
locks, the job's own host finds it by its name among the processes.
"""

from __future__ import annotations

import contextlib
import io
import os
import subprocess
import time
from collections.abc import Sequence

from lazygp_jax.runners import processes
from lazygp_jax.runners.jobs import description, supervisor
from lazygp_jax.runners.jobs.protocol import Job, Status
from lazygp_jax.storage.locks import file_locks, mounts

_children: list[subprocess.Popen] = []


class Local:
    def __init__(self, options: Sequence[str]) -> None:
        if options:
            raise ValueError(
                f"The local runner takes no scheduler options, and was given {list(options)}. "
                "Remove them, or choose the runner slurm or sge."
            )

    def submit(self, job: Job) -> str:
        _children[:] = [child for child in _children if child.poll() is None]  # reaps the rest
        with io.FileIO(job.script.with_suffix(description.ALIVE), "w") as alive:
            if not _lock(alive, job):  # the job inherits it, so there is no gap
                alive.write(os.uname().nodename.encode())
            child = subprocess.Popen(
                [description.shell(), job.script],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[alive.fileno()],
                start_new_session=True,
            )
        _children.append(child)
        return str(child.pid)

    def poll(self, jobs: Sequence[Job]) -> dict[str, Status]:
        return {job.name: Status("running") for job in jobs if _is_alive(job)}

    def cancel(self, jobs: Sequence[Job]) -> None:
        for job in filter(_is_alive, jobs):
            job.script.with_suffix(supervisor.CANCEL).touch()
        deadline = time.monotonic() + 3 * supervisor.SECONDS_TO_TIDY_UP
        while (alive := self.poll(jobs)) and time.monotonic() < deadline:
            time.sleep(0.05)
        for job in jobs:
            if not (job.name in alive or job.script.with_suffix(supervisor.REPORT).exists()):
                # If both of a job's own processes were killed, its program may still hold a GPU.
                processes.kill_marked(f"{description.JOB_VARIABLE}={job.name}")


def _lock(alive: io.FileIO, job: Job) -> bool:
    """Whether it now has a lock that every host sees."""
    with contextlib.suppress(OSError):
        if not mounts.of(job.script.parent).why_local:
            while not file_locks.take(alive, job.script.parent):  # a poll has it for a moment
                time.sleep(0.01)
            return True
    return False


def _is_alive(job: Job) -> bool:
    try:
        with io.FileIO(job.script.with_suffix(description.ALIVE)) as alive:
            if host := alive.readall().decode():
                return host != os.uname().nodename or processes.is_named(job.name)
            return not file_locks.take(alive, job.script.parent, shared=True)
    except FileNotFoundError:
        return False
