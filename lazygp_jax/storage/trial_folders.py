"""Lists, removes and sets aside trials' folders, and never anything outside them."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

UNCLAIMED = "unclaimed"  # in the name of a folder whose trial the journal has lost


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


def set_aside(folder: Path, why: str) -> Path | None:
    """Rename it, if it exists, so that no run takes it for its own and nothing prunes it."""
    if not os.path.lexists(folder):
        return None
    names = (folder.with_name(f"{folder.name}-{why}-{n}") for n in itertools.count(1))
    return folder.rename(next(name for name in names if not os.path.lexists(name)))


def vacate(root: Path, new_ids: Sequence[int]) -> None:
    """A journal that has lost its end gives out ids again, whose folders are other trials'."""
    taken = new_ids if len(new_ids) == 1 else set(ids(root)).intersection(new_ids)
    for trial_id in taken:
        set_aside(root / str(trial_id), UNCLAIMED)
