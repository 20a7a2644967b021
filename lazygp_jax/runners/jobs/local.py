"""Jobs as processes on this machine.

A job is alive while it holds a lock, and is cancelled through a file, so no process id is ever
trusted, and another host that shares the directory can do both. Where the file system has no
locks, the job's own host finds it by its name among the processes.
"""

from __future__ import annotations

import fcntl
import os
import subprocess
import time
from collections.abc import Sequence

from lazygp_jax.runners import processes
from lazygp_jax.runners.jobs import description, supervisor
from lazygp_jax.runners.jobs.protocol import Job, Status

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
        with job.script.with_suffix(description.ALIVE).open("wb", buffering=0) as alive:
            try:
                fcntl.flock(alive, fcntl.LOCK_EX)  # the job inherits it, so there is no gap
            except OSError:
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
        found = {job.name: Status("running") for job in jobs if _is_alive(job)}
        for job in jobs:
            if not (job.name in found or job.script.with_suffix(supervisor.REPORT).exists()):
                # If both of a job's own processes were killed, its program may still hold a GPU.
                processes.kill_marked(f"{description.JOB_VARIABLE}={job.name}")
        return found

    def cancel(self, jobs: Sequence[Job]) -> None:
        for job in filter(_is_alive, jobs):
            job.script.with_suffix(supervisor.CANCEL).touch()
        deadline = time.monotonic() + 3 * supervisor.SECONDS_TO_TIDY_UP
        while self.poll(jobs) and time.monotonic() < deadline:
            time.sleep(0.05)


def _is_alive(job: Job) -> bool:
    try:
        with job.script.with_suffix(description.ALIVE).open("rb") as alive:
            if host := alive.read().decode():
                return host != os.uname().nodename or processes.is_named(job.name)
            fcntl.flock(alive, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False
