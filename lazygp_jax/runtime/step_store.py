"""The directory of compiled steps. Whatever goes wrong with it costs only time.

Loading an entry runs its code, so the directory and the file must be this user's alone.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import os
import secrets
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl
    import grp
    import pwd

VARIABLE = "LAZYGP_COMPILE_CACHE"
MOST_BYTES = 256 * 2**20
_POLL_INTERVAL = 0.02  # seconds
MOST_WAIT = 20.0  # seconds for another process's compilation, which may have been suspended
OFF = ("off", "0", "false", "no", "none")
_ENTRY, _LOCK, _UNFINISHED = ".lazygp-step", ".lazygp-lock", ".lazygp-part"
_BLOCK = 4096  # what even an empty file is counted as
_ABANDONED_AFTER = 3600.0


def _chosen_path() -> Path | None:
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in OFF or sys.platform == "win32":
        return None
    if chosen and chosen.lower() not in ("on", "1", "true", "yes"):
        return Path(chosen).expanduser()
    root = os.environ.get("LAZYGP_CACHE")
    if root:
        return Path(root).expanduser() / "compiled"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lazygp-jax/compiled"


def _is_own_group(gid: int) -> bool:
    """Many systems give each user a group of one, and make new folders writable by it."""
    try:
        user = pwd.getpwuid(os.geteuid())
        group = grp.getgrgid(gid)
    except KeyError:
        return False
    alone = set(group.gr_mem) <= {user.pw_name}
    return alone and gid == user.pw_gid and group.gr_name == user.pw_name


def _others_can_write(found: os.stat_result) -> bool:
    by_group = found.st_mode & stat.S_IWGRP and not _is_own_group(found.st_gid)
    return bool(by_group or found.st_mode & stat.S_IWOTH)


def _is_private(found: os.stat_result) -> bool:
    return found.st_uid == os.geteuid() and not _others_can_write(found)


def _exposed_folder(path: Path) -> Path | None:
    """The folder through which another user could put files in `path`, if there is one."""
    trusted = {os.geteuid(), 0, os.stat("/").st_uid}  # in a container, root may have another id
    for folder in filter(Path.exists, path.parents):
        found = folder.stat()
        replaceable = _others_can_write(found) and not found.st_mode & stat.S_ISVTX
        if replaceable or found.st_uid not in trusted:
            return folder
    return path if path.exists() and not _is_private(path.stat()) else None


@functools.cache
def _say_once(folder: Path) -> None:
    logging.getLogger("lazygp_jax").warning(
        "Compiled steps are not kept, because another user can write to %s. Set %s to a private "
        "directory, or to off.",
        folder,
        VARIABLE,
    )


def find() -> StepStore | None:
    """The store, made if need be. None if it is turned off, cannot be made, or is not private."""
    try:
        chosen = _chosen_path()
        if chosen is None:
            return None
        path = chosen.resolve()
        exposed = _exposed_folder(path)
        if not exposed:
            for folder in reversed([p for p in (path, *path.parents) if not p.exists()]):
                folder.mkdir(mode=0o700, exist_ok=True)
            exposed = _exposed_folder(path)  # someone else may have made it first
    except (OSError, RuntimeError):  # the second: no home directory, or a loop of links
        return None
    if exposed:
        _say_once(exposed)
        return None
    return StepStore(path)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


class StepStore:
    def __init__(self, path: Path) -> None:
        self.path = path

    def _open(self, name: str, flags: int) -> int:
        return os.open(self.path / name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)

    def read(self, key: str) -> bytes | None:
        """What was written under this key, if it is whole. It then counts as recently used."""
        try:
            with open(key + _ENTRY, "rb", opener=self._open) as file:
                found = os.fstat(file.fileno())
                if not (stat.S_ISREG(found.st_mode) and _is_private(found)):
                    return None
                checksum = file.read(hashlib.sha256().digest_size)
                content = file.read(min(found.st_size, MOST_BYTES))
                with contextlib.suppress(OSError):
                    os.utime(file.fileno())
        except OSError:
            return None
        return content if checksum == _checksum(key, content) else None

    def write(self, key: str, content: bytes) -> None:
        name = secrets.token_hex(8) + _UNFINISHED
        with contextlib.suppress(OSError):
            try:
                with open(name, "xb", opener=self._open) as file:
                    file.write(_checksum(key, content) + content)
                os.replace(self.path / name, self.path / (key + _ENTRY))
            finally:
                (self.path / name).unlink(missing_ok=True)
                self._trim()

    def _trim(self) -> None:
        """Drop what killed processes left, and then the entries unused for longest."""
        entries = []
        long_ago = time.time() - _ABANDONED_AFTER
        for path in self.path.iterdir():
            with contextlib.suppress(OSError):  # others are trimming too
                found = path.lstat()
                if path.suffix == _ENTRY:
                    entries.append((found.st_mtime, max(found.st_size, _BLOCK), path))
                elif path.suffix in (_LOCK, _UNFINISHED) and found.st_mtime < long_ago:
                    path.unlink()
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)

    def try_lock(self, key: str) -> int | None:
        """A descriptor that holds the key's lock until it is closed, or None if another does.

        It raises OSError where no lock can be had at all.
        """
        descriptor = self._open(key + _LOCK, os.O_RDWR | os.O_CREAT)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                return None
            raise
        return descriptor

    @contextlib.contextmanager
    def turn(self, key: str) -> Iterator[None]:
        """Wait for whoever is making this entry. That only saves work: a write needs no lock."""
        descriptor = None
        deadline = time.monotonic() + MOST_WAIT
        with contextlib.suppress(OSError):
            descriptor = self.try_lock(key)
            while descriptor is None and time.monotonic() < deadline:
                time.sleep(_POLL_INTERVAL)
                descriptor = self.try_lock(key)
        try:
            yield
        finally:
            if descriptor is not None:
                with contextlib.suppress(OSError):
                    (self.path / (key + _LOCK)).unlink()
                os.close(descriptor)
