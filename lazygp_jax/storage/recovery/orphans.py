"""Running trials whose process has died, and the results that their workers have left."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

from lazygp_jax.core.events import Ended
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.storage import locks
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.recovery import spool

_DIED = Ending(State.LOST, reason="its process died", is_presumed=True)


def abandoned(directory: Path, record: Record) -> list[int]:
    """The running trials that a process which has died asked for."""
    tokens = [token for token in set(record.owners.values()) if not locks.is_ours(token)]
    dead = {token for token in tokens if locks.has_died(directory / locks.FOLDER, token)}
    return [trial_id for trial_id, token in record.owners.items() if token in dead]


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


def _last_event(directory: Path, record: Record, trial_id: int) -> Ended:
    left = spool.read(spool.path_for(directory, record.trials[trial_id]), record)
    return left or Ended(id=trial_id, time=time.time(), ending=_DIED)


def end(
    directory: Path, record: Record, dead: list[int], commit: Callable[..., None]
) -> list[Path]:
    """End each with the result that was left for it, or else as lost. Returns the spent files."""
    if dead:
        commit(*[_last_event(directory, record, trial_id) for trial_id in dead])
    spent = spool.unclaimed(directory, record) if dead else _late(directory, record)
    for path in spent:
        late = spool.read(path, record)
        if late:
            commit(late)
    return spent
