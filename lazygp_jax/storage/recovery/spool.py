"""Results spooled to disk, in case the tuning process dies before it records them."""

from __future__ import annotations

import contextlib
import json
import os
from pathlib import Path

from lazygp_jax.core.events import Ended
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage import consistency, parsing
from lazygp_jax.storage.journal import codec
from lazygp_jax.storage.record import Record

_FOLDER = "results"
_SUFFIX = ".json"


def path_for(directory: Path, trial: Trial) -> Path:
    # The time tells it from a trial that had the same id before the study was cleared.
    return directory / _FOLDER / f"{trial.id}-{trial.created_at:.6f}{_SUFFIX}"


def write(path: Path, event: Ended) -> None:
    """Not synced, which would take long enough for a kill to strike first."""
    with contextlib.suppress(OSError):  # the result still goes back in the usual way
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(".draft")
        try:
            draft.write_bytes(json.dumps(codec.encode(event)).encode())
            draft.replace(path)
        except OSError:
            draft.unlink()


def _event(path: Path) -> Ended | None:
    with contextlib.suppress(OSError, *codec.FAULTS):
        entry = parsing.load_json(parsing.read_bytes(path, parsing.SETTINGS_BYTES).decode())
        codec.check(entry)
        event = codec.decode(entry)
        if isinstance(event, Ended):
            return event
    return None


def ending(path: Path) -> Ending | None:
    """How an earlier run of the trial ended, if it left its result."""
    event = _event(path)
    return event.ending.changed(finished_at=event.time) if event else None


def read(path: Path, record: Record) -> Ended | None:
    """The event in the file, if it is sound and its trial still lacks a result."""
    event = _event(path)
    if event is None or event.id not in record.trials:
        return None
    try:
        consistency.check(event, record)
    except codec.FAULTS:
        return None
    directory = path.parents[1]
    return event if path == path_for(directory, record.trials[event.id]) else None


def remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def unclaimed(directory: Path, record: Record) -> list[Path]:
    """The files that no running trial's process will come for."""
    folder = directory / _FOLDER
    try:
        names = [name for name in os.listdir(folder) if name.endswith(_SUFFIX)]
    except OSError:
        return []
    running = set(map(str, record.running))
    return [folder / name for name in names if name.partition("-")[0] not in running]
