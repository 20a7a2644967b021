"""Removes trials' folders, and never anything outside them."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from collections.abc import Collection
from pathlib import Path

from lazygp_jax.storage.record import Record


def prune(record: Record, keep_best: int, busy: Collection[int] = ()) -> None:
    """Keep those of the best trials, of the front, and of the runs that may go on or still save."""
    try:
        names = set(os.listdir(record.home.root))
    except OSError:
        return
    ids = [int(name) for name in names if name.isdecimal() and name == str(int(name))]
    trials = [record.trials[i] for i in ids if i in record.trials]
    feasible = [trial for trial in trials if trial.feasible]
    ranked = sorted(feasible, key=lambda t: (record.losses_of(t), t is not record.best, t.id))
    best = ranked[:keep_best] + ([] if record.goal.is_single else record.front())
    wanted = {*busy, *record.interrupted, *(trial.id for trial in best)}
    for trial in trials:
        if not (trial.id in wanted or record.awaits(trial.id)):
            _remove(record.home.directory(trial.id))


def _remove(folder: Path) -> None:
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
