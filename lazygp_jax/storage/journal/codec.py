"""The one conversion between events and the journal's entries, which docs/storage.md lists.

No other file knows an entry's keys. A field that has its default is left out.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import re
from collections.abc import Iterator
from typing import Any

from lazygp_jax.core import events, outcome
from lazygp_jax.core.events import Event
from lazygp_jax.core.history import KernelFit
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction

Entry = dict[str, Any]  # one line, as a JSON object

FAULTS = (ValueError, TypeError, LookupError, AttributeError, OverflowError)  # of a faulty entry
LINE_START = re.compile(r'\{\s*"(op|journal)"\s*:')  # of an entry, or of the header

_KINDS: dict[str, type[Event]] = {
    "ask": events.Asked,
    "report": events.Reported,
    "resume": events.Resumed,
    "restart": events.Restarted,
    "metrics": events.MetricsKept,
    "tell": events.Ended,
    "add": events.Added,
    "note": events.Noted,
    "delete": events.Deleted,
    "enqueue": events.Enqueued,
    "fit": events.Fitted,
    "settings": events.Configured,
}
_OPS = {kind: op for op, kind in _KINDS.items()}
_REQUIRED = {
    "ask": ("id", "time", "params", "origin"),
    "report": ("id", "step", "value"),
    "resume": ("id", "time"),
    "restart": ("id",),
    "metrics": ("id", "metrics"),
    "tell": ("id", "time", "state"),
    "add": ("id", "time", "params", "origin", "state"),
    "note": ("id", "notes"),
    "delete": ("id",),
    "enqueue": ("params",),
    "fit": ("n", "lengthscale", "variance", "noise", "mean", "slope_noise", "offset"),
    "settings": ("space", "direction", "seed"),
}
_NUMBER = (int, float)
_TYPES: dict[str, Any] = {
    "id": int,
    "step": int,
    "total": int,
    "seed_of": int,
    "method": dict,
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
    "objective": str,
    "without": list,
    "params": dict,
    "grad": dict,
    "metrics": dict,
    "curve": list,
    "notes": dict,
    "unset": list,
    "prediction": dict,
}
_FINAL = {state.value: state for state in State if state != State.RUNNING}


def encode(event: Event) -> Entry:
    match event:
        case events.Unknown():
            return event.content
        case events.UnknownOfTrial():
            return event.content | {"id": event.id}
    fields = _fields(event)
    given = {key: value for key, value in fields.items() if value is not None}
    entry = {"op": _OPS[type(event)]} | given
    if isinstance(event, events.Fitted):
        fit = dataclasses.asdict(event.fit)  # its offset is written even if it is None
        return entry | {k: v for k, v in fit.items() if k != "scaling" or v is not None}
    return entry


def _fields(event: Event) -> dict[str, Any]:
    """With None for those to leave out."""
    match event:
        case events.Reported():
            return {
                "id": event.id,
                "step": event.step,
                "value": event.value,
                "metrics": _metrics_field(event.metrics),
                "total": event.total,
                "cost": event.cost,
                "seconds": event.seconds,
            }
        case events.Asked():
            return {
                **_creation_fields(event),
                "seed_of": event.seed_of,
                "audit": event.is_full_run or None,
                "prediction": _prediction_field(event.prediction),
                "notes": event.notes or None,
                "owner": event.owner,
                "objective": event.objective,
            }
        case events.Ended():
            return {
                "id": event.id,
                "time": event.time,
                **_ending_fields(event.ending),
                "notes": event.ending.notes or None,
                "run_time": event.ending.run_time,
                "value": event.ending.value,
                "cost": event.ending.cost,
                "presumed": event.ending.is_presumed or None,
            }
        case events.Added():
            return {
                **_creation_fields(event),
                "prediction": _prediction_field(event.prediction),
                **_ending_fields(event.ending),
                "value": event.ending.value,
                "curve": event.curve or None,
                "total": event.total,
                "cost": event.cost,
                "started": event.started,
                "run_time": event.ending.run_time,
                "notes": event.notes or None,
            }
        case events.Resumed():
            return {
                "id": event.id,
                "time": event.time,
                "notes": event.notes or None,
                "owner": event.owner,
                "objective": event.objective,
            }
        case events.Restarted():
            return {"id": event.id, "without": list(event.without) or None}
        case events.MetricsKept():
            return {"id": event.id, "metrics": _metrics_field(event.metrics)}
        case events.Noted():
            # A reader that does not know `unset` finds None there, and not the old value.
            notes = event.notes | dict.fromkeys(event.removed)
            return {"id": event.id, "notes": notes, "unset": list(event.removed) or None}
        case events.Deleted():
            return {"id": event.id, "time": event.time}
        case events.Enqueued():
            return {"time": event.time, "params": event.params}
        case events.Fitted():
            return {"time": event.time, "method": event.method}
        case events.Configured():
            return {"time": event.time, **event.settings}
    raise TypeError(f"{event!r} is not an event that a journal can hold.")


def _creation_fields(event: events.Created) -> dict[str, Any]:
    return {
        "id": event.id,
        "time": event.time,
        "params": event.params,
        "origin": event.origin,
        "proposer": event.proposer or None,
    }


def _ending_fields(ending: Ending) -> dict[str, Any]:
    return {
        "state": ending.state.value,
        "reason": ending.reason,
        "grad": ending.grad or None,
        "metrics": _metrics_field(ending.metrics),
    }


def _metrics_field(metrics: dict[str, float] | None) -> dict[str, float | str] | None:
    return None if metrics is None else outcome.stored(metrics)


def _prediction_field(prediction: Prediction[float] | None) -> dict[str, float] | None:
    return None if prediction is None else prediction._asdict()


def kind_of(entry: Entry) -> type[Event] | None:
    """The type of its event. The entry need not have been checked."""
    op = entry.get("op")
    return _KINDS.get(op) if isinstance(op, str) else None


def fields_of(entry: Entry) -> set[str]:
    """Its keys, but for the one that names its kind."""
    return entry.keys() - {"op"}


def check(entry: Entry) -> None:
    """Raise one of FAULTS unless it can be decoded. A disk or a person may have changed it."""
    op = entry.get("op")
    if kind_of(entry) is None:
        if isinstance(op, str) and entry.get("skippable"):
            return
        raise ValueError(f"its op, {op!r}, is not one of {list(_KINDS)}")
    for key in _REQUIRED[entry["op"]]:
        if key not in entry:
            raise ValueError(f"it has no {key!r}")
    for key, value in entry.items():
        wanted = _TYPES.get(key)
        if wanted is None:
            continue
        if not isinstance(value, wanted) or (wanted is _NUMBER and not math.isfinite(value)):
            raise ValueError(f"{value!r} cannot be its {key!r}")
    if op in ("tell", "add") and entry["state"] not in _FINAL:
        raise ValueError(f"{entry['state']!r} is not a final state")
    if not all(isinstance(key, str) for key in entry.get("unset", ())):
        raise ValueError(f"{entry['unset']!r} cannot be its 'unset'")
    _metrics(entry)
    _prediction(entry)


def problem(error: Exception) -> str:
    """One of FAULTS, as a clause."""
    return f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")


def decode(entry: Entry) -> Event:
    """The entry has passed `check`, or came from `encode`. Unknown fields are ignored."""
    match entry["op"]:
        case "report":
            return events.Reported(
                id=entry["id"],
                step=entry["step"],
                value=entry["value"],
                metrics=_metrics(entry),
                total=entry.get("total"),
                cost=entry.get("cost"),
                seconds=entry.get("seconds"),
            )
        case "ask":
            return events.Asked(
                **_creation(entry),
                is_full_run=bool(entry.get("audit")),
                seed_of=entry.get("seed_of"),
                owner=entry.get("owner"),
                objective=entry.get("objective"),
            )
        case "tell":
            ending = _ending(entry, entry.get("notes", {}))
            return events.Ended(id=entry["id"], time=entry["time"], ending=ending)
        case "add":
            return events.Added(
                **_creation(entry),
                ending=_ending(entry, notes={}),
                started=entry.get("started"),
                curve=entry.get("curve", ()),
                total=entry.get("total"),
                cost=entry.get("cost"),
            )
        case "resume":
            return events.Resumed(
                id=entry["id"],
                time=entry["time"],
                notes=entry.get("notes", {}),
                owner=entry.get("owner"),
                objective=entry.get("objective"),
            )
        case "restart":
            return events.Restarted(id=entry["id"], without=tuple(entry.get("without", ())))
        case "metrics":
            return events.MetricsKept(id=entry["id"], metrics=_metrics(entry) or {})
        case "note":
            removed = tuple(entry.get("unset", ()))
            notes = {key: value for key, value in entry["notes"].items() if key not in removed}
            return events.Noted(id=entry["id"], notes=notes, removed=removed)
        case "delete":
            return events.Deleted(id=entry["id"], time=entry.get("time"))
        case "enqueue":
            return events.Enqueued(params=entry["params"], time=entry.get("time"))
        case "fit":
            known = {k: v for k, v in entry.items() if k in KernelFit.__dataclass_fields__}
            fit = KernelFit(**known)
            return events.Fitted(fit=fit, method=entry.get("method"), time=entry.get("time"))
        case "settings":
            return events.Configured(settings=settings_in(entry), time=entry.get("time"))
    if isinstance(entry.get("id"), int):
        return events.UnknownOfTrial(id=entry["id"], content=entry)
    return events.Unknown(content=entry)


def _creation(entry: Entry) -> dict[str, Any]:
    return {
        "id": entry["id"],
        "time": entry["time"],
        "params": entry["params"],
        "origin": entry["origin"],
        "proposer": entry.get("proposer"),
        "prediction": _prediction(entry),
        "notes": entry.get("notes", {}),
    }


def _ending(entry: Entry, notes: dict[str, Any]) -> Ending:
    return Ending(
        _FINAL[entry["state"]],
        value=entry.get("value"),
        metrics=_metrics(entry),
        grad=entry.get("grad", {}),
        reason=entry.get("reason"),
        run_time=entry.get("run_time"),
        cost=entry.get("cost") if entry["op"] == "tell" else None,
        notes=notes,
        is_presumed=bool(entry.get("presumed")),
    )


def _metrics(entry: Entry) -> dict[str, float] | None:
    if "metrics" not in entry:
        return None
    return {name: float(value) for name, value in entry["metrics"].items()}


def _prediction(entry: Entry) -> Prediction[float] | None:
    expected = entry.get("prediction")
    if not expected:
        return None
    return Prediction(expected["median"], expected["lower"], expected["upper"])


def settings_in(entry: Entry) -> dict[str, Any]:
    """Those of a `Configured` entry, which need not have been checked."""
    return {key: value for key, value in entry.items() if key not in ("op", "time")}


def amended(entry: Entry, event: Event) -> Entry:
    """The entry of a changed event. It keeps the fields that this release does not know."""
    return entry | encode(event)


_ASK_UP_TO_PARAMS = re.compile(r'\{"op": "ask", "id": \d+, "time": [\d.]+, "params": ')


def asks_within(text: str) -> Iterator[events.Asked]:
    """The starts of trials in damaged text, whose lines are whole as far as their params."""
    for found in _ASK_UP_TO_PARAMS.finditer(text):
        with contextlib.suppress(*FAULTS, RecursionError):
            _, end = json.JSONDecoder().raw_decode(text, found.end())
            entry = json.loads(text[found.start() : end] + ', "origin": "added"}')
            check(entry)
            yield events.Asked(**_creation(entry))
