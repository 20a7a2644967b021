"""Checks an event that comes from a file, which a disk or a person may have changed."""

from __future__ import annotations

import math
from typing import Any

from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.record import Record

_NUMBER = (int, float)
_TYPES: dict[str, Any] = {
    "id": int,
    "time": _NUMBER,
    "started": _NUMBER,
    "value": _NUMBER,
    "run_time": _NUMBER,
    "origin": str,
    "state": str,
    "reason": str,
    "owner": str,
    "params": dict,
    "grad": dict,
    "notes": dict,
    "prediction": dict,
}
_REQUIRED = {
    "ask": ("id", "time", "params", "origin"),
    "tell": ("id", "time", "state"),
    "add": ("id", "time", "params", "origin", "state"),
    "note": ("id", "notes"),
    "delete": ("id",),
    "enqueue": ("params",),
    "fit": ("n", "lengthscale"),
    "settings": ("space", "direction", "seed"),
}


def check_shape(event: Event) -> None:
    op = event.get("op")
    if not isinstance(op, str) or not (op in _REQUIRED or event.get("skippable")):
        raise ValueError(f"its op, {op!r}, is not one of {list(_REQUIRED)}")
    for key in _REQUIRED.get(op, ()):
        if key not in event:
            raise ValueError(f"it has no {key!r}")
    for key, value in event.items() if op in _REQUIRED else ():
        kind = _TYPES.get(key)
        if kind and not (isinstance(value, kind) and (kind is not _NUMBER or math.isfinite(value))):
            raise ValueError(f"{value!r} cannot be its {key!r}")


def check_meaning(event: Event, record: Record) -> None:
    """Raise ValueError if the event cannot follow those in the record."""
    op, space = event["op"], record.space
    if op in ("ask", "add", "enqueue"):
        event["params"] = space.accept(event["params"], outside=True, partial=op == "enqueue")
    if op in ("ask", "add") and event["id"] < record.next_id:
        raise ValueError(f"the id {event['id']} is already used")
    if op in ("tell", "add"):
        if event["state"] not in ("complete", "failed", "lost"):
            raise ValueError(f"{event['state']!r} is not a final state")
        if ("value" in event) != (event["state"] == "complete"):
            raise ValueError("a complete trial has a value, and no other has")
        if "grad" in event:
            space.accept_gradient(event["grad"])
    if op in ("tell", "note") and event["id"] not in record.deleted:
        if event["id"] not in record.trials:
            raise ValueError(f"no earlier line starts trial {event['id']}")
        if op == "tell" and not record.awaits(event["id"]):
            raise ValueError(f"trial {event['id']} has already ended")
    if op == "fit":
        scales = event["lengthscale"]
        if not all(scales[name] > 0 for name in space) or event["n"] < 0:
            raise ValueError("its lengthscales must be positive")
