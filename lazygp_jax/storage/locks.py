"""Who may write to a study's directory, and whether the process that asked for a trial lives.

Both are locks that the operating system drops when their holder dies, on NFS too, so neither
depends on clocks or on process ids.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import re
import secrets
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_PATIENCE = 30.0
_ONE_HOST_ONLY = {"nolock", "local_lock=all", "local_lock=flock", "localflock"}


def _lock(path: Path) -> Any:
    import filelock  # slow to import, and readers never need it

    return filelock.FileLock(path, thread_local=False)


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[None]:
    folder.mkdir(exist_ok=True)
    lock = _lock(folder / "journal.lock")
    try:
        try:
            lock.acquire(timeout=_PATIENCE, poll_interval=0.01)
        except TimeoutError:
            warnings.warn(
                f"Still waiting for {lock.lock_file}. A live process holds it: it is busy "
                "choosing a trial, or has been suspended.",
                stacklevel=1,
            )
            lock.acquire()
        yield
    finally:
        lock.release()


def warn_if_local(folder: Path, mounts: Path = Path("/proc/self/mounts")) -> None:
    """Some network mounts grant every host the same lock at once, and say nothing."""
    try:
        table = [line.split() for line in mounts.read_text(errors="replace").splitlines()]
    except OSError:
        return
    real = folder.resolve()
    above = [row for row in reversed(table) if real.is_relative_to(row[1].replace("\\040", " "))]
    mount = max(above, key=lambda row: len(row[1]), default=None)
    if mount and (found := _ONE_HOST_ONLY.intersection(mount[3].split(","))):
        warnings.warn(
            f"{mount[1]} is mounted with {min(found)}, so its locks do not reach other hosts. "
            "Write to this study from one host only.",
            stacklevel=1,
        )


_claims: dict[str, Claim] = {}


class Claim:
    """A lock that a process holds for as long as trials that it asked for are running."""

    def __init__(self, folder: Path) -> None:
        self.token, self.pid = secrets.token_hex(8), os.getpid()
        self._path = folder / f"{self.token}.owner"
        self._lock = _lock(self._path)
        self._lock.acquire()
        if not _claims:
            atexit.unregister(_hand_over)
            atexit.register(_hand_over)
        _claims[self.token] = self

    def release(self, *, hand_over: bool = False) -> None:
        _claims.pop(self.token, None)
        with contextlib.suppress(OSError):
            if hand_over:
                self._path.with_suffix(".left").touch()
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
        path.open("rb").close()  # unlike a stat, this is never answered from NFS's cache
        with _lock(path).acquire(blocking=False):
            return False
    except FileNotFoundError:
        return False
    except OSError:  # held, or another user's
        return True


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
