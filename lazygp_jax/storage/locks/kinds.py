"""The two kinds of lock, and which of them a folder uses."""

from __future__ import annotations

import contextlib
import io
import os
from pathlib import Path

from lazygp_jax.storage.locks import file_locks, mounts

_MARKER = "no-flock"  # a file that tells every host to use lock files

_held: set[SystemLock] = set()


class SystemLock:
    """Direct, since filelock's would take most of the time that a report may cost."""

    def __init__(self, folder: Path, name: str, holder: object) -> None:
        self._folder = folder
        self.path = os.path.join(folder, name)
        self.holder = holder

    def take(self) -> bool:
        # As a file, it is closed once only, wherever Ctrl-C strikes.
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
        self._file = io.FileIO(os.open(self.path, flags, 0o666), "r+")
        _held.add(self)
        is_taken = False
        try:
            if file_locks.take(self._file, self._folder):
                is_taken = self._is_still_in_place()
        finally:
            if not is_taken:
                self.release()
        return is_taken

    def _is_still_in_place(self) -> bool:
        """Its last holder may have removed it. Some file systems count no links to any file."""
        own = os.fstat(self._file.fileno())
        if own.st_nlink:
            return True
        try:
            with io.FileIO(self.path) as file:  # unlike a stat, never answered from NFS's cache
                return os.path.samestat(own, os.fstat(file.fileno()))
        except FileNotFoundError:
            return False

    def release(self) -> None:
        self._file.close()
        _held.discard(self)


class LockFile:
    """A file that names its holder, for where the system's locks do not reach other hosts."""

    def __init__(self, path: Path) -> None:
        import filelock  # slow to import

        self.path = path
        self._lock = filelock.SoftFileLock(path, thread_local=False)

    def take(self) -> bool:
        for _ in range(2):  # the first try only removes the file of a holder that has died
            with contextlib.suppress(TimeoutError):
                self._lock.acquire(blocking=False)
                return True
        return False

    def release(self) -> None:
        self._lock.release()


Lock = SystemLock | LockFile


def release_all_of(holder: object) -> None:
    for lock in list(_held):
        if lock.holder is holder:
            lock.release()


def _drop_inherited() -> None:
    """A forked child would keep its parent's locks alive."""
    for lock in list(_held):
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited)


def uses_lock_files(folder: Path) -> bool:
    """A file says so, since all must use one kind of lock, even a host that could do better."""
    return os.access(os.path.join(folder, _MARKER), os.F_OK)


def lock_file(folder: Path, name: str) -> Path:
    return folder / name.replace(".lock", ".softlock")


def take(folder: Path, name: str, holder: object = None) -> Lock | None:
    """The lock, or None if another holds it."""
    if not uses_lock_files(folder):
        try:
            if not mounts.of(folder).why_local:
                return _if_free(SystemLock(folder, name, holder))
        except ImportError:  # this system has no fcntl
            pass
        except OSError as error:
            if error.errno not in file_locks.UNSUPPORTED:
                raise
        (folder / _MARKER).touch()
    return _if_free(LockFile(lock_file(folder, name)))


def _if_free(lock: Lock) -> Lock | None:
    return lock if lock.take() else None
