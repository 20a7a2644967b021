"""Turns results from elsewhere into events."""

from __future__ import annotations

import dataclasses
import json
import time
from collections.abc import Iterable, Mapping
from typing import Any

from lazygp_jax.core import outcome, steps
from lazygp_jax.core.events import Added
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.parameters import is_finite_number, plain
from lazygp_jax.storage import trial_folders
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.settings import Settings

_UNNUMBERED = -1  # the id of an event until it is committed
_TIMES = ("started", "finished", "run_time")
_KEYS = (
    "params",
    "value",
    "metrics",
    "grad",
    "state",
    "reason",
    "curve",
    "notes",
    "total",
    "cost",
    *_TIMES,
)


def _ending(settings: Settings, result: Mapping[str, Any]) -> Ending:
    value = result.get("value")
    metrics = result.get("metrics")
    if not isinstance(metrics, Mapping | None):
        raise ValueError(f"metrics must be a dict of numbers, not {metrics!r:.200}.")
    if result.get("state") == State.PAUSED:
        raise ValueError("A paused run has no checkpoint in this study; add it as 'stopped'.")
    if metrics:
        named = {} if value is None else settings.goal.named(outcome.result(value))
        value = {**metrics, **named}
    return outcome.told(
        settings.space, value, result.get("grad"), result.get("state"), result.get("reason")
    )


def _curve(pairs: Any) -> list[list[Any]]:
    try:
        listed = [(step, value) for step, value in (() if pairs is None else pairs)]
    except (TypeError, ValueError):
        raise ValueError(f"A curve is a list of (step, value) pairs, not {pairs!r:.200}.") from None
    curve = [[steps.checked_step(s), outcome.number(v, "A curve's value")] for s, v in listed]
    for step, value in curve:
        if not is_finite_number(value):
            raise ValueError(f"A curve's values must be finite, and it has {(step, value)}.")
    return curve


def event(settings: Settings, result: Any, origin: str, *, outside: bool) -> Added:
    """Its event, but for the id."""
    if not isinstance(result, Mapping) or "params" not in result:
        raise ValueError(f"A result is a dict with 'params' and 'value', not {result!r:.200}.")
    for key in result:
        if key not in _KEYS:
            raise ValueError(f"A result has no key {key!r}; the keys are {list(_KEYS)}.")
    params = settings.space.accept(result["params"], outside=outside)
    ending = settings.goal.judge(_ending(settings, result))
    curve = _curve(result.get("curve"))
    if result.get("total") is not None and not curve:
        raise ValueError("total belongs to a curve; give 'curve' too, or leave it out.")
    last_step = steps.checked(steps.Step(0.0, None, result.get("total"), result.get("cost")))
    started, finished, run_time = (_seconds(result, key) for key in _TIMES)
    notes = result.get("notes") or {}
    if not isinstance(notes, Mapping):
        raise ValueError(f"notes must be a dict, not {notes!r:.200}.")
    return Added(
        id=_UNNUMBERED,
        time=finished or time.time(),
        params=params,
        origin=origin,
        ending=ending.changed(run_time=run_time),
        started=started,
        curve=curve,
        total=last_step.total,
        cost=last_step.cost,
        notes=dict(notes),
    )


def _seconds(result: Mapping[str, Any], key: str) -> float | None:
    seconds = plain(result.get(key))
    if seconds is not None and not is_finite_number(seconds):
        raise ValueError(f"{key} must be a number of seconds, not {seconds!r}.")
    return seconds


def _check_storable(notes: Any) -> None:
    try:
        if notes:
            json.dumps(notes, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Its notes cannot be stored as JSON: {error}.") from None


def add(store: Memory, result: Mapping[str, Any]) -> Trial:
    with store.reading():
        settings = store.settings
    [trial] = _commit(store, [event(settings, result, "added", outside=False)])
    return trial


def add_all(store: Memory, results: Iterable[Mapping[str, Any]], *, outside: bool) -> list[Trial]:
    """All are checked before any is stored."""
    with store.reading():
        settings = store.settings
    events = []
    for index, result in enumerate(results):
        try:
            events.append(event(settings, result, "imported", outside=outside))
            if store.path:
                _check_storable(events[-1].notes)
        except ValueError as error:
            raise ValueError(f"Result {index}: {error} Nothing was added.") from None
    return _commit(store, events)


def _commit(store: Memory, events: list[Added]) -> list[Trial]:
    with store.transaction() as record:
        numbered = [dataclasses.replace(e, id=i) for i, e in enumerate(events, record.next_id)]
        if numbered:
            trial_folders.vacate(store.root, [event.id for event in numbered])
            store.commit(*numbered)
        return [record.trials[event.id] for event in numbered]
