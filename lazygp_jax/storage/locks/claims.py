"""Shows whether the process that asked for a trial lives. A trial names its claim by a token."""

from __future__ import annotations

import atexit
import contextlib
import io
import os
import re
import secrets
import shutil
import sys
import tempfile
from pathlib import Path

from lazygp_jax.storage.locks import file_locks, kinds

_OWNER = ".owner"
_LEFT = ".left"  # its process has ended normally
_TOKEN_BYTES = 8

_claims: dict[str, Claim] = {}


class Claim:
    """A lock that a process holds for as long as trials that it asked for are running."""

    def __init__(self, folder: Path) -> None:
        self.token = secrets.token_hex(_TOKEN_BYTES)
        self.pid = os.getpid()
        self._path = _owner_file(folder, self.token)
        self._lock = kinds.take(folder, self._path.name)
        if not _claims:
            atexit.unregister(_hand_over)
            atexit.register(_hand_over)
        _claims[self.token] = self

    def release(self, *, hand_over: bool = False) -> None:
        _claims.pop(self.token, None)
        with contextlib.suppress(OSError):
            if hand_over:
                self._path.with_suffix(_LEFT).touch()
            if self._lock:
                self._lock.release()
            self._path.unlink()


def _hand_over() -> None:
    """A process that ends normally has not died: its trials wait for another to tell them."""
    is_interactive = hasattr(sys, "ps1")
    has_crashed = hasattr(sys, "last_value") and not is_interactive
    for claim in list(_claims.values()):
        if claim.pid == os.getpid():
            claim.release(hand_over=not has_crashed)


def _owner_file(folder: Path, token: str) -> Path:
    digits = re.sub("[^0-9a-f]", "", token)  # it comes from a file, and must not name a path
    return folder / f"{digits}{_OWNER}"


def is_ours(token: str) -> bool:
    return token in _claims and _claims[token].pid == os.getpid()


def is_held(folder: Path, token: str) -> bool:
    if is_ours(token):
        return True
    path = _owner_file(folder, token)
    try:
        with io.FileIO(path) as file:  # unlike a stat, this is never answered from NFS's cache
            names_its_holder = bool(file.read(1))
            if not names_its_holder:
                return not file_locks.take(file, folder, shared=True)
        return _lock_file_is_held(path)
    except FileNotFoundError:
        return False
    except OSError as error:  # it may be another user's
        return error.errno not in file_locks.UNSUPPORTED


def _lock_file_is_held(path: Path) -> bool:
    """A lock file is tested by taking it, so that is done to a copy."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = kinds.LockFile(Path(shutil.copy2(path, scratch)))
        if not copy.take():
            return True
        copy.release()
        return False


def has_died(folder: Path, token: str) -> bool:
    if is_held(folder, token):
        return False
    with contextlib.suppress(FileNotFoundError):
        return _owner_file(folder, token).with_suffix(_LEFT).name not in os.listdir(folder)
    return True


def forget(folder: Path, token: str) -> None:
    """Remove what an ended process left, once none of its trials is running."""
    if is_held(folder, token):
        return
    for suffix in (_OWNER, _LEFT):
        with contextlib.suppress(OSError):
            _owner_file(folder, token).with_suffix(suffix).unlink()
