"""Stands between the tuning process and a worker, and ends all that the worker has started.

It acts when the worker ends, on SIGTERM, and when the tuning process is gone. A thread of the
worker could not: training code can hang while it holds the interpreter's lock. It is run by path,
as `guard.py PARENT DESCRIPTOR COMMAND...`, and uses only the standard library.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import signal
import subprocess
import sys
import time

SECONDS_TO_TIDY_UP = 3.0  # between SIGTERM and SIGKILL


def main(parent: int, descriptor: int, command: list[str]) -> int:
    sys.path.append(os.path.dirname(os.path.dirname(__file__)))
    processes = importlib.import_module("processes")
    processes.adopt_orphans()
    told: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda received, _: told.append(received))
    worker = subprocess.Popen(command, pass_fds=[descriptor])
    os.close(descriptor)
    while worker.poll() is None and not told and os.getppid() == parent:
        processes.reap_orphans(worker.pid)
        time.sleep(0.05)
    if worker.poll() is None:
        processes.send(processes.descendants(os.getpid()), signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            worker.wait(SECONDS_TO_TIDY_UP)
    processes.kill_descendants(os.getpid())
    status = worker.wait()
    with contextlib.suppress(ChildProcessError):
        while True:  # a process holds its GPU until it is quite gone
            os.wait()
    return 128 - status if status < 0 else status


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]))
