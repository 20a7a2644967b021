"""Jobs as processes on this machine.

A job is alive while it holds a lock, and is cancelled through a file, so no process id is ever
trusted, and another host that shares the directory can do both.
"""

from __future__ import annotations

import fcntl
import subprocess
import time
from collections.abc import Sequence

from lazygp_jax.runners import supervisor
from lazygp_jax.runners.protocol import Job, Status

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
        with job.script.with_suffix(".alive").open("wb") as alive:
            fcntl.flock(alive, fcntl.LOCK_EX)  # the job inherits it, so there is no gap
            child = subprocess.Popen(
                ["/bin/sh", job.script],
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
        while self.poll(jobs) and time.monotonic() < deadline:
            time.sleep(0.05)


def _is_alive(job: Job) -> bool:
    try:
        with job.script.with_suffix(".alive").open("rb") as alive:
            fcntl.flock(alive, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False
