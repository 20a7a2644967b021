"""Lists and removes trials' folders, and never anything outside them."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from pathlib import Path


def ids(root: Path) -> list[int]:
    """Of the trials that have a folder."""
    try:
        names = os.listdir(root)
    except OSError:
        return []
    return [int(name) for name in names if name.isdecimal() and name == str(int(name))]


def remove(folder: Path) -> None:
    with contextlib.suppress(OSError):
        if folder.is_symlink():  # what it points to is not ours
            folder.unlink()
        else:
            shutil.rmtree(folder)


def set_aside(root: Path) -> None:
    """After `clear` the ids start again, and a new trial must not find an old checkpoint."""
    if root.exists():
        names = (root.with_name(f"{root.name}-cleared-{n}") for n in itertools.count(1))
        root.rename(next(name for name in names if not name.exists()))
