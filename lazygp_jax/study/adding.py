"""Turns results from elsewhere into events."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from lazygp_jax.space.parameters import is_finite_number, plain
from lazygp_jax.storage import outcome
from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.settings import Settings

_KEYS = ("params", "value", "grad", "state", "reason", "started", "finished", "run_time", "notes")


def event(settings: Settings, result: Any, origin: str, *, outside: bool) -> Event:
    """An `add` event, but for its id."""
    if not isinstance(result, Mapping) or "params" not in result:
        raise ValueError(f"A result is a dict with 'params' and 'value', not {result!r:.200}.")
    if unknown := [key for key in result if key not in _KEYS]:
        raise ValueError(f"A result has no key {unknown[0]!r}; the keys are {list(_KEYS)}.")
    params = settings.space.accept(result["params"], outside=outside)
    ending = outcome.fields(
        settings.space, *(result.get(key) for key in ("value", "grad", "state", "reason"))
    )
    times = {key: plain(result.get(key)) for key in ("started", "finished", "run_time")}
    times = {key: seconds for key, seconds in times.items() if seconds is not None}
    if faulty := [key for key, seconds in times.items() if not is_finite_number(seconds)]:
        raise ValueError(f"{faulty[0]} must be a number of seconds, not {times[faulty[0]]!r}.")
    finished = times.pop("finished", None) or time.time()
    notes = {"notes": dict(result["notes"])} if result.get("notes") else {}
    return {"time": finished, "params": params, "origin": origin} | ending | times | notes
