"""The folders that a copy of a study in memory borrows from its original.

The copy reads them where they are, and never changes or removes them. Before it resumes a run, it
takes a copy of that run's folder.
"""

from __future__ import annotations

import contextlib
import shutil
from pathlib import Path
from typing import NamedTuple

from lazygp_jax.core import home
from lazygp_jax.core.state import State
from lazygp_jax.storage import trial_folders
from lazygp_jax.storage.record import Record

Listing = list[tuple[str, int, int]]  # each file's name, size and time


class Loans(NamedTuple):
    roots: dict[int, Path]  # by trial id
    listings: dict[int, Listing]  # of the folders of runs that may go on, when they were lent


def _listing(folder: Path) -> Listing:
    found = []
    for path in sorted(folder.rglob("*")):
        with contextlib.suppress(OSError):
            status = path.lstat()
            found.append((str(path.relative_to(folder)), status.st_size, status.st_mtime_ns))
    return found


def lend(record: Record, own: Loans) -> Loans:
    """For a copy of a study, which may itself have borrowed `own`."""
    lent = Loans({}, {})
    for trial in record.trials.values():
        lent.roots[trial.id] = own.roots.get(trial.id, record.home.root)
        if trial.id in own.listings:
            lent.listings[trial.id] = own.listings[trial.id]
        elif trial.state in (State.PAUSED, State.LOST):
            lent.listings[trial.id] = _listing(record.home.directory(trial.id))
    return lent


def take_over(loans: Loans, trial_id: int, root: Path) -> bool:
    """End the loan. The trial gets a copy of the folder; if that has changed, none, and False."""
    if trial_id not in loans.roots:
        return True
    own = root / str(trial_id)
    lent = loans.roots[trial_id] / str(trial_id)
    is_as_lent = trial_id not in loans.listings or loans.listings[trial_id] == _listing(lent)
    if is_as_lent and lent.is_dir():
        home.make_root(root)
        draft = own.with_suffix(".draft")  # so that half a copy never passes for the folder
        trial_folders.remove(draft)
        shutil.copytree(lent, draft, symlinks=True)
        trial_folders.remove(own)  # of an earlier try that was interrupted
        draft.rename(own)
    del loans.roots[trial_id]
    loans.listings.pop(trial_id, None)
    return is_as_lent
