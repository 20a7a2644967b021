"""Results spooled to disk, in case the tuning process dies before it records them."""

from __future__ import annotations

import contextlib
import json
import os
from pathlib import Path

from lazygp_jax.core.trial import Trial
from lazygp_jax.storage import consistency, parsing
from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.record import Record

_FOLDER, _SUFFIX = "results", ".json"


def path_for(directory: Path, trial: Trial) -> Path:
    # The time tells it from a trial that had the same id before the study was cleared.
    return directory / _FOLDER / f"{trial.id}-{trial.created_at:.6f}{_SUFFIX}"


def write(path: Path, event: Event) -> None:
    """Not synced, which would take long enough for a kill to strike first."""
    with contextlib.suppress(OSError):  # the result still goes back in the usual way
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(".draft")
        try:
            draft.write_bytes(json.dumps(event).encode())
            draft.replace(path)
        except OSError:
            draft.unlink()


def ending(path: Path) -> Event | None:
    with contextlib.suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    return None


def remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def unclaimed(directory: Path, record: Record) -> list[Path]:
    """The files that no running trial's process will come for."""
    try:
        names = [name for name in os.listdir(directory / _FOLDER) if name.endswith(_SUFFIX)]
    except OSError:
        return []
    running = set(map(str, record.running))
    return [directory / _FOLDER / n for n in names if n.partition("-")[0] not in running]


def read(path: Path, record: Record) -> Event | None:
    """The `tell` in the file, if it is sound and its trial still lacks a result."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
        event = parsing.load_json(parsing.read_bytes(path, parsing.SETTINGS_BYTES).decode())
        consistency.check_shape(event)
        consistency.check_meaning(event, record)
        if event["op"] == "tell" and path == path_for(path.parents[1], record.trials[event["id"]]):
            return event
    return None
