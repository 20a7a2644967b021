"""Finds and ends all that a process has started, whatever its process group or session.

Jobs import this on their own hosts, so it uses only the standard library.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator

_PR_SET_CHILD_SUBREAPER = 36
_PS = "/bin/ps"  # a trial's PATH may lack it

_adopted: dict[int, set[int]] = {}  # a process group, and those in it that are no orphans


def adopt_orphans() -> None:
    """Keep a descendant whose parent has ended, as a daemon's has, below this process.

    Only Linux can. Elsewhere, one counts as ours while it stays in the group of our own session.
    """
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError):
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    elif (group := os.getpgrp()) == os.getsid(0):
        _adopted[group] = {group, os.getpid()}


def _parents_by_ps() -> Iterator[tuple[int, int]]:
    columns = ["-o", "pid=", "-o", "ppid=", "-o", "pgid=", "-o", "stat="]
    with subprocess.Popen([_PS, "-A", *columns], stdout=subprocess.PIPE, text=True) as ps:
        rows = [line.split() for line in ps.communicate()[0].splitlines()]
    live = {int(row[0]): (int(row[1]), int(row[2])) for row in rows if row[3][0] != "Z"}
    live.pop(ps.pid, None)
    for pid, (parent, group) in live.items():
        is_ours = group in _adopted and pid not in _adopted[group]
        is_orphan = is_ours and live.get(parent, (0, 0))[1] != group
        yield pid, os.getpid() if is_orphan else parent


def _parents() -> Iterator[tuple[int, int]]:
    """Each live process, with its parent."""
    if sys.platform != "linux":
        yield from _parents_by_ps()
        return
    for name in filter(str.isdecimal, os.listdir("/proc")):
        try:
            with open(f"/proc/{name}/stat", "rb") as file:
                fields = file.read().rpartition(b")")[2].split()
        except OSError:
            continue
        # A process whose first thread has ended shows as a zombie, though its others run.
        if fields and (fields[0] != b"Z" or int(fields[17]) > 1):
            yield int(name), int(fields[1])


def descendants(root: int) -> list[int]:
    """The live processes below `root`, parents first."""
    children: dict[int, list[int]] = {}
    for pid, parent in _parents():
        children.setdefault(parent, []).append(pid)
    found = [root]
    for pid in found:
        found += children.pop(pid, [])
    return found[1:]


def is_named(text: str) -> bool:
    """Whether any process has the text in its command line."""
    if sys.platform != "linux":
        return text in subprocess.check_output([_PS, "-Aww", "-o", "args="], errors="replace")
    for name in filter(str.isdecimal, os.listdir("/proc")):
        with contextlib.suppress(OSError), open(f"/proc/{name}/cmdline", "rb") as file:
            if text.encode() in file.read():
                return True
    return False


def reap_orphans(*spared: int) -> None:
    """macOS has no `waitid` before Python 3.13, and no orphans come to us there."""
    with contextlib.suppress(ChildProcessError):
        while hasattr(os, "waitid"):
            ended = os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            if ended is None or ended.si_pid in spared:
                return
            os.waitpid(ended.si_pid, 0)


def send(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def kill_descendants(root: int) -> None:
    """Kill all below `root`. They are halted first, so that none can start another unseen."""
    halted: dict[int, None] = {}
    while new := [pid for pid in descendants(root) if pid not in halted]:
        send(new, signal.SIGSTOP)
        halted |= dict.fromkeys(new)
    send(reversed(halted), signal.SIGKILL)


def kill_marked(variable: str) -> None:
    """On Linux, kill each process that was started with this NAME=VALUE, and all below it."""
    for pid, _ in list(_parents()) if sys.platform == "linux" else []:
        with contextlib.suppress(OSError), open(f"/proc/{pid}/environ", "rb") as file:
            if variable.encode() in file.read().split(b"\0"):
                send([pid], signal.SIGSTOP)
                kill_descendants(pid)
                send([pid], signal.SIGKILL)
