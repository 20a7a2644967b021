"""Checks an event that comes from a file, which a disk or a person may have changed."""

from __future__ import annotations

import math
from typing import Any

from lazygp_jax.core.goal import Goal
from lazygp_jax.core.state import State
from lazygp_jax.space.parameters import is_finite_number
from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.record import Record

FAULTS = (ValueError, TypeError, LookupError, AttributeError, OverflowError)  # of a faulty event
_NUMBER = (int, float)
_FINAL = set(State) - {State.RUNNING}
_TYPES: dict[str, Any] = {
    "id": int,
    "step": int,
    "total": int,
    "cost": _NUMBER,
    "seconds": _NUMBER,
    "time": _NUMBER,
    "started": _NUMBER,
    "value": _NUMBER,
    "run_time": _NUMBER,
    "origin": str,
    "proposer": str,
    "state": str,
    "reason": str,
    "owner": str,
    "params": dict,
    "grad": dict,
    "metrics": dict,
    "curve": list,
    "notes": dict,
    "prediction": dict,
}
_REQUIRED = {
    "ask": ("id", "time", "params", "origin"),
    "report": ("id", "step", "value"),
    "resume": ("id", "time"),
    "metrics": ("id", "metrics"),
    "tell": ("id", "time", "state"),
    "add": ("id", "time", "params", "origin", "state"),
    "note": ("id", "notes"),
    "delete": ("id",),
    "enqueue": ("params",),
    "fit": ("n", "lengthscale"),
    "settings": ("space", "direction", "seed"),
}


def problem(error: Exception) -> str:
    return f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")


def _recorded_space(record: Record) -> list[str]:
    return [*(record.settings or {}).get("space", record.space)]


def unknown_params(event: Event, record: Record) -> list[str]:
    """The names in it, if they are not all of today's space, that the space of then lacks."""
    if not event["params"].keys() - record.space.keys():
        return []
    return [name for name in event["params"] if name not in _recorded_space(record)]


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
    op = event["op"]
    if op in ("ask", "add", "enqueue") and (unknown := unknown_params(event, record)):
        known = _recorded_space(record)
        raise ValueError(f"Unknown parameter {unknown[0]!r}; the space has {known}.")
    if op in ("ask", "add") and event["id"] < record.next_id:
        raise ValueError(f"the id {event['id']} is already used")
    if op in ("tell", "add"):
        _check_ending(event, record.goal)
    if event.get("total", 1) < 1:
        raise ValueError("its total must be 1 or more")
    if op == "report" and not 1 <= event["step"] < 2**53:
        raise ValueError("its step must be 1 or more")
    if op in ("tell", "note", "report", "metrics", "resume") and event["id"] not in record.deleted:
        if event["id"] not in record.trials:
            raise ValueError(f"no earlier line starts trial {event['id']}")
        if op == "resume":
            if record.trials[event["id"]].state not in (State.PAUSED, State.LOST):
                raise ValueError(f"trial {event['id']} is neither paused nor lost")
        elif op != "note" and not record.awaits(event["id"]):
            raise ValueError(f"trial {event['id']} has already ended")
    if op == "fit" and not (all(s > 0 for s in event["lengthscale"].values()) and event["n"] >= 0):
        raise ValueError("its lengthscales must be positive")


def _check_ending(event: Event, goal: Goal) -> None:
    if event["state"] not in _FINAL:
        raise ValueError(f"{event['state']!r} is not a final state")
    is_complete = event["state"] == State.COMPLETE
    if ("value" in event) != (is_complete and goal.is_single):
        raise ValueError("a complete trial with one objective has a value, and no other has")
    for name in goal.objectives if is_complete and not goal.is_single else ():
        if not is_finite_number(event["metrics"].get(name)):
            raise ValueError(f"its metrics have no number for {name!r}")
    if not all(map(is_finite_number, event.get("grad", {}).values())):
        raise ValueError("its derivatives must be numbers")
    for step, value in event.get("curve", ()):
        if not (isinstance(step, int) and 1 <= step < 2**53 and is_finite_number(value)):
            raise ValueError("its curve must be pairs of a step and a number")
