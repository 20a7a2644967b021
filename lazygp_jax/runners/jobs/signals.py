"""Gives the program the signals that it would get if it were the job itself, each once.

The program shares the job's process group, so a signal to the group or to every process reaches
it directly. Only one sent to the job's first process alone has to be passed on. A witness, an idle
process beside the program, tells the two apart: it dies of the first kind.

Jobs import this on their own hosts, so it uses only the standard library.
"""

from __future__ import annotations

import contextlib
import functools
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator

from lazygp_jax.runners import processes

ENDING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
CAUGHT = (*ENDING, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGALRM, signal.SIGQUIT)
SECONDS_TO_SPREAD = 0.3  # a scheduler signals the processes one by one
_SHELL = re.compile(r"(a|ba|da|z|k|t?c|fi)?sh|busybox")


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
            pid, status = os.waitpid(self.witness.pid, os.WUNTRACED | os.WCONTINUED | os.WNOHANG)
            if pid:
                self._paused = os.WIFSTOPPED(status)
                if not (self._paused or os.WIFCONTINUED(status)):  # which has reaped it
                    self.witness.returncode = os.waitstatus_to_exitcode(status)
        return self._paused


def _status(pid: int) -> dict[str, str]:
    """What Linux says of a process. Empty on other systems."""
    with contextlib.suppress(OSError), open(f"/proc/{pid}/status", errors="replace") as file:
        return {key: text.strip() for key, _, text in (line.partition(":") for line in file)}
    return {}


def _ends_its_own(pid: int) -> bool:
    """A shell runs its trap only after the command that it is waiting for."""
    status = _status(pid)
    if not int(status.get("SigCgt", "0"), 16) >> (signal.SIGTERM - 1) & 1:
        return False
    with contextlib.suppress(OSError):
        return not _SHELL.fullmatch(os.path.basename(os.readlink(f"/proc/{pid}/exe")))
    return False


class Termination:
    """Sends SIGTERM to each of a trial's processes, once, from the top down.

    The children of one that handles the signal are spared while it lives: PyTorch, for one, raises
    in the middle of a checkpoint if a DataLoader's worker dies.
    """

    def __init__(self, pids: list[int], *, on_slurm: bool) -> None:
        # Given SIGTERM, srun kills its tasks at once. scancel passes the signal on to them.
        sruns = [pid for pid in pids if on_slurm and _status(pid).get("Name") == "srun"]
        self._pids = [pid for pid in pids if not (pid in sruns and _signal_steps())]
        self._asked: set[int] = set()
        self._handlers = set(filter(_ends_its_own, self._pids))
        processes.send(pids, signal.SIGCONT)
        self.proceed()

    def proceed(self) -> None:
        if len(self._asked) == len(self._pids):
            return
        spared = {pid for handler in self._handlers for pid in processes.descendants(handler)}
        due = set(processes.descendants(os.getpid())) - spared - self._asked
        processes.send([pid for pid in self._pids if pid in due], signal.SIGTERM)
        self._asked |= due.intersection(self._pids)


@functools.cache
def _signal_steps() -> bool:
    with contextlib.suppress(OSError, KeyError, subprocess.SubprocessError):
        command = ["scancel", "--signal=TERM", os.environ["SLURM_JOB_ID"]]
        return not subprocess.run(command, timeout=20, capture_output=True).returncode
    return False


def missed_by_slurm(pids: list[int]) -> set[int]:
    """Without cgroups, Slurm overlooks a process whose name has a space, and all below it."""
    with contextlib.suppress(OSError), open("/proc/self/cgroup") as file:
        if "/step_" in file.read():
            return set()
    hidden = [pid for pid in pids if " " in _status(pid).get("Name", "")]
    return {pid for top in hidden for pid in (top, *processes.descendants(top))}
