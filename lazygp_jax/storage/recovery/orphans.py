"""Running trials whose process has died, and the results that their workers have left."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

from lazygp_jax.core.state import State
from lazygp_jax.storage import locks
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.recovery import spool

_LOSS = {"op": "tell", "state": State.LOST, "reason": "its process died", "presumed": True}


def abandoned(directory: Path, record: Record) -> list[int]:
    """The running trials that a process which has died asked for."""
    tokens = [token for token in set(record.owners.values()) if not locks.is_ours(token)]
    dead = {token for token in tokens if locks.has_died(directory / locks.FOLDER, token)}
    return [i for i, token in record.owners.items() if token in dead]


def ids(directory: Path, record: Record) -> list[int]:
    """A job runs on without the process that started it, and so is never one."""
    if all("job" in record.trials[i].notes for i in record.owners):
        return []
    return [i for i in abandoned(directory, record) if "job" not in record.trials[i].notes]


def _late(directory: Path, record: Record) -> list[Path]:
    """Results that workers finished after their tuning process was found dead."""
    return spool.unclaimed(directory, record) if record.presumed_lost else []


def exist(directory: Path, record: Record) -> bool:
    return bool(ids(directory, record) or _late(directory, record))


def settle(directory: Path, record: Record, commit: Callable[..., None]) -> None:
    for path in end(directory, record, ids(directory, record), commit):
        spool.remove(path)


def end(
    directory: Path, record: Record, dead: list[int], commit: Callable[..., None]
) -> list[Path]:
    """End each with the result that was left for it, or else as lost. Returns the spent files."""
    left = {i: spool.path_for(directory, record.trials[i]) for i in dead}
    endings = [
        spool.read(path, record) or _LOSS | {"id": i, "time": time.time()}
        for i, path in left.items()
    ]
    if endings:
        commit(*endings)
    spent = spool.unclaimed(directory, record) if left else _late(directory, record)
    for path in spent:
        if ending := spool.read(path, record):
            commit(ending)
    return spent
