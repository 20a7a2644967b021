"""Gives the program the signals that it would get if it were the job itself, each once.

The program shares the job's process group, so a signal to the group or to every process reaches
it directly. Only one sent to the job's first process alone has to be passed on. A witness, an idle
process beside the program, tells the two apart: it dies of the first kind.

Jobs import this on their own hosts, so it uses only the standard library.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Iterator

ENDING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
CAUGHT = (*ENDING, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGALRM, signal.SIGQUIT)
SECONDS_TO_SPREAD = 0.3  # a scheduler signals the processes one by one


class Inbox:
    def __init__(self, group: int) -> None:
        self._group = group
        self._arrived: dict[int, float] = {}
        self._witnessed: dict[int, float] = {}
        self._paused = False
        self.any_arrived = False
        for number in CAUGHT:
            signal.signal(number, self._receive)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, CAUGHT)
        self.witness = self._new_witness()

    def _receive(self, number: int, _: object) -> None:
        self.any_arrived = True
        self._arrived.setdefault(number, time.monotonic())

    def _new_witness(self) -> subprocess.Popen:
        return subprocess.Popen(
            ["/bin/sh", "-c", "ulimit -c 0; read _"],
            stdin=subprocess.PIPE,
            process_group=self._group,
        )

    @property
    def waiting(self) -> bool:
        return bool(self._arrived)

    def take(self) -> Iterator[tuple[int, bool]]:
        """Each signal that has come, and whether the program has had it too."""
        now = time.monotonic()
        if (status := self.witness.poll()) is not None:
            self._witnessed[-status] = now
            with contextlib.suppress(OSError):  # the group may be gone
                self.witness = self._new_witness()
        for number, arrived in list(self._arrived.items()):
            if now > arrived + SECONDS_TO_SPREAD:
                del self._arrived[number]
                yield number, self._witnessed.pop(number, -1e9) > arrived - 1

    def is_paused(self) -> bool:
        """Whether the job's group is suspended."""
        with contextlib.suppress(ChildProcessError):
            changes = os.WSTOPPED | os.WCONTINUED | os.WNOHANG
            if change := os.waitid(os.P_PID, self.witness.pid, changes):
                self._paused = change.si_code == os.CLD_STOPPED
        return self._paused
