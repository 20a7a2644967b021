"""Tells the study that started a job from a copy of it, which has the same journal.

A job's script names the folder that it was started from, and a small file beside it names its own
inode. Moving a study keeps the inode, and copying it leaves the first folder in place.
"""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import shlex
from pathlib import Path

from lazygp_jax.runners.jobs import supervisor
from lazygp_jax.runners.jobs.protocol import Job
from lazygp_jax.storage.locks import mounts

HOME = ".home"


def mark(job: Job) -> None:
    job.script.parent.mkdir(exist_ok=True)
    with job.script.with_suffix(HOME).open("w") as file:
        status = os.fstat(file.fileno())
        json.dump([os.uname().nodename, status.st_dev, status.st_ino], file)


def is_ours(job: Job, *, may_write: bool) -> bool:
    folder = job.script.parent
    try:
        script = os.fsdecode(job.script.read_bytes())
    except FileNotFoundError:
        return False
    by_inode, is_conclusive = _by_inode(job)
    if is_conclusive or (first := _first_folder(job, script)) is None:
        return by_inode
    try:
        (first / job.script.name).stat()
    except (FileNotFoundError, NotADirectoryError):  # moved, or mounted elsewhere on this host
        return by_inode
    except PermissionError:
        return False
    if first.stat().st_dev == folder.stat().st_dev:
        return first.samefile(folder)
    return not may_write or _shows_through(folder, first)


def _by_inode(job: Job) -> tuple[bool, bool]:
    """Whether the job may be ours, and whether that settles it."""
    path = job.script.with_suffix(HOME)
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError):  # earlier releases' jobs
        (host, device, inode), status = json.loads(path.read_bytes()), path.stat()
        if mounts.of(path.parent).keeps_inodes:
            if status.st_dev == device:
                return status.st_ino == inode, status.st_nlink == 1  # `cp -l` shares the inode
            return status.st_ino == inode or host == os.uname().nodename, False
    return True, False


def _first_folder(job: Job, script: str) -> Path | None:
    with contextlib.suppress(ValueError):
        for word in shlex.split(script.rpartition("\nexec ")[2]):
            if word.endswith(job.name + supervisor.SPEC):
                return Path(word).parent
    return None


def _shows_through(folder: Path, other: Path) -> bool:
    """Whether two mounts lead to one folder. A snapshot has the same inodes, so only this tells."""
    probe = folder / f".{secrets.token_hex(8)}"
    probe.touch()
    try:
        return (other / probe.name).exists()
    finally:
        probe.unlink()
