"""Turns to write, to choose a trial and to run one. Each waits for its lock."""

from __future__ import annotations

import contextlib
import math
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from lazygp_jax.storage.locks import kinds, mounts

FOLDER = "locks"
WRITERS = "journal.lock"
CHOOSERS = "ask.lock"

_PATIENCE = 30.0  # seconds before a warning
_SHORTEST_PAUSE = 2e-4
_LONGEST_PAUSE = 0.1
_PAUSE_PER_SECOND_WAITED = 0.1


@contextlib.contextmanager
def writing(folder: Path, holder: object = None, name: str = WRITERS) -> Iterator[None]:
    """A `holder` never nests its turns, so any lock that it still has was left by a Ctrl-C."""
    if holder:
        kinds.release_all_of(holder)
    if not os.path.isdir(folder):
        folder.mkdir(exist_ok=True)
    lock = _waited_for(folder, name, holder)
    try:
        yield
    finally:
        lock.release()


def _waited_for(folder: Path, name: str, holder: object) -> kinds.Lock:
    start = time.monotonic()
    warn_at = start + _PATIENCE
    while True:
        lock = kinds.take(folder, name, holder)
        if lock:
            return lock
        # Dozens of eager waiters would take the CPU from the one that holds the lock.
        waited = time.monotonic() - start
        time.sleep(min(_SHORTEST_PAUSE + _PAUSE_PER_SECOND_WAITED * waited, _LONGEST_PAUSE))
        if time.monotonic() > warn_at:
            warn_at = math.inf
            warnings.warn(_why_waiting(folder, name), stacklevel=1)


@contextlib.contextmanager
def running(folder: Path, trial_id: int) -> Iterator[None]:
    """Held by the process that runs a resumable trial, so that no other does at the same time."""
    name = f"trial-{trial_id}.lock"
    with writing(folder, None, name):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                (folder / name).unlink()


def _why_waiting(folder: Path, name: str) -> str:
    if kinds.uses_lock_files(folder):
        return (
            f"Still waiting for {kinds.lock_file(folder, name)}, which names the process and host "
            "that hold it. This file system shares no locks, so if that process has died on "
            "another host, delete the file."
        )
    return (
        f"Still waiting for {folder / name}. A live process holds it: it is choosing or running a "
        "trial, or has been suspended."
    )


def warn_if_local(folder: Path, table: Path = mounts.TABLE) -> None:
    """Some network mounts grant every host the same lock at once, and say nothing."""
    mount = mounts.of(folder, table)
    if mount.why_local:
        warnings.warn(
            f"{mount.point} {mount.why_local}, so its locks do not reach other hosts. The study "
            "uses lock files, which a host's cache can defeat, and which a dead host leaves "
            "behind. Write to it from one host only, if you can.",
            stacklevel=1,
        )
