"""Who may write to a study's directory, and whether the process that asked for a trial lives.

Both are the system's locks, which it drops when their holder dies, so neither depends on clocks
or process ids. Where those do not reach other hosts, they are files that name their holder.
"""

from __future__ import annotations

import atexit
import contextlib
import io
import math
import os
import re
import secrets
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from lazygp_jax.storage import file_locks, mounts

FOLDER = "locks"
_PATIENCE = 30.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 2e-4, 0.1
WRITERS, CHOOSERS, _SOFT = "journal.lock", "ask.lock", "no-flock"


_held: set[_Flock] = set()


class _Flock:
    """Direct, since filelock's would take most of the time that a report may cost."""

    def __init__(self, folder: Path, name: str, holder: object) -> None:
        self._folder, self.path, self.holder = folder, os.path.join(folder, name), holder

    def take(self) -> bool:
        # As a file, it is closed once only, wherever Ctrl-C strikes.
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
        self._file = io.FileIO(os.open(self.path, flags, 0o666), "r+")
        _held.add(self)
        is_taken = False
        try:
            if file_locks.take(self._file, self._folder):
                is_taken = os.fstat(self._file.fileno()).st_nlink > 0
        finally:
            if not is_taken:
                self.release()
        return is_taken

    def release(self) -> None:
        self._file.close()
        _held.discard(self)


def _drop_inherited() -> None:
    """A forked child would keep its parent's locks alive."""
    for lock in list(_held):
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited)


class _SoftLock:
    def __init__(self, path: Path) -> None:
        import filelock  # slow to import

        self.path, self._lock = path, filelock.SoftFileLock(path, thread_local=False)

    def take(self) -> bool:
        for _ in range(2):  # the first try only removes the file of a holder that has died
            with contextlib.suppress(TimeoutError):
                self._lock.acquire(blocking=False)
                return True
        return False

    def release(self) -> None:
        self._lock.release()


def _is_soft(folder: Path) -> bool:
    """A file says so, since all must use one kind of lock, even a host that could do better."""
    return os.access(os.path.join(folder, _SOFT), os.F_OK)


def _soft(name: str) -> str:
    return name.replace(".lock", ".softlock")


def _take(folder: Path, name: str, holder: object = None) -> _Flock | _SoftLock | None:
    """The lock, or None if another holds it."""
    lock: _Flock | _SoftLock
    if not _is_soft(folder):
        try:
            if not mounts.of(folder).why_local:
                return lock if (lock := _Flock(folder, name, holder)).take() else None
        except (ImportError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in file_locks.UNSUPPORTED:
                raise
        (folder / _SOFT).touch()
    lock = _SoftLock(folder / _soft(name))
    return lock if lock.take() else None


@contextlib.contextmanager
def writing(folder: Path, holder: object = None, name: str = WRITERS) -> Iterator[None]:
    """A `holder` never nests its turns, so any lock that it still has was left by a Ctrl-C."""
    for left in [lock for lock in list(_held) if holder and lock.holder is holder]:
        left.release()
    if not os.path.isdir(folder):
        folder.mkdir(exist_ok=True)
    start = time.monotonic()
    warn_at = start + _PATIENCE
    while not (lock := _take(folder, name, holder)):
        # Dozens of eager waiters would take the CPU from the one that holds the lock.
        time.sleep(min(_SHORTEST_PAUSE + (time.monotonic() - start) / 10, _LONGEST_PAUSE))
        if time.monotonic() > warn_at:
            warn_at = math.inf
            warnings.warn(_why_waiting(folder, name), stacklevel=1)
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def running(folder: Path, trial_id: int) -> Iterator[None]:
    """Held by the process that runs a resumable trial, so that no other does at the same time."""
    with writing(folder, None, name := f"trial-{trial_id}.lock"):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                (folder / name).unlink()


def _why_waiting(folder: Path, name: str) -> str:
    if _is_soft(folder):
        return (
            f"Still waiting for {folder / _soft(name)}, which names the process and host "
            "that hold it. This file system shares no locks, so if that process has died on "
            "another host, delete the file."
        )
    return (
        f"Still waiting for {folder / name}. A live process holds it: it is choosing or running a "
        "trial, or has been suspended."
    )


def warn_if_local(folder: Path, table: Path = mounts.TABLE) -> None:
    """Some network mounts grant every host the same lock at once, and say nothing."""
    if (mount := mounts.of(folder, table)).why_local:
        warnings.warn(
            f"{mount.point} {mount.why_local}, so its locks do not reach other hosts. The study "
            "uses lock files, which a host's cache can defeat, and which a dead host leaves "
            "behind. Write to it from one host only, if you can.",
            stacklevel=1,
        )


_claims: dict[str, Claim] = {}


class Claim:
    """A lock that a process holds for as long as trials that it asked for are running."""

    def __init__(self, folder: Path) -> None:
        self.token, self.pid = secrets.token_hex(8), os.getpid()
        self._path = folder / f"{self.token}.owner"
        self._lock = _take(folder, self._path.name)
        if not _claims:
            atexit.unregister(_hand_over)
            atexit.register(_hand_over)
        _claims[self.token] = self

    def release(self, *, hand_over: bool = False) -> None:
        _claims.pop(self.token, None)
        with contextlib.suppress(OSError):
            if hand_over:
                self._path.with_suffix(".left").touch()
            if self._lock:
                self._lock.release()
            self._path.unlink()


def _hand_over() -> None:
    """A process that ends normally has not died: its trials wait for another to tell them."""
    crashed = hasattr(sys, "last_value") and not hasattr(sys, "ps1")
    for claim in list(_claims.values()):
        if claim.pid == os.getpid():
            claim.release(hand_over=not crashed)


def _owner_file(folder: Path, token: str) -> Path:
    return folder / f"{re.sub('[^0-9a-f]', '', token)}.owner"


def is_ours(token: str) -> bool:
    return token in _claims and _claims[token].pid == os.getpid()


def is_held(folder: Path, token: str) -> bool:
    if is_ours(token):
        return True
    path = _owner_file(folder, token)
    try:
        with io.FileIO(path) as file:  # unlike a stat, this is never answered from NFS's cache
            if not file.read(1):
                return not file_locks.take(file, folder, shared=True)
        # A lock file is tested by taking it, so that is done to a copy.
        with tempfile.TemporaryDirectory() as scratch:
            if is_free := (lock := _SoftLock(Path(shutil.copy2(path, scratch)))).take():
                lock.release()
            return not is_free
    except FileNotFoundError:
        return False
    except OSError as error:  # it may be another user's
        return error.errno not in file_locks.UNSUPPORTED


def has_died(folder: Path, token: str) -> bool:
    if is_held(folder, token):
        return False
    with contextlib.suppress(FileNotFoundError):
        return _owner_file(folder, token).with_suffix(".left").name not in os.listdir(folder)
    return True


def forget(folder: Path, token: str) -> None:
    """Remove what an ended process left, once none of its trials is running."""
    if not is_held(folder, token):
        for suffix in (".owner", ".left"):
            with contextlib.suppress(OSError):
                _owner_file(folder, token).with_suffix(suffix).unlink()
