"""Turns what trials deliver into events, and records them."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.goal import Goal, Metrics
from lazygp_jax.core.state import State
from lazygp_jax.space.parameters import is_finite_number, plain
from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.stores import Memory

Steps = Iterable[tuple[int, outcome.Value]]


def checked_step(step: Any) -> int:
    if not (is_finite_number(number := plain(step)) and 1 <= number == int(number) < 2**53):
        raise ValueError(f"A step is a whole number that counts from 1, not {step!r}.")
    return int(number)


def last_event(
    goal: Goal, trial_id: int, ending: dict[str, Any], reported: Metrics | None = None
) -> Event:
    return {"op": "tell", "id": trial_id, "time": time.time()} | goal.settle(ending, reported or {})


def finish(store: Memory, trial_id: int, ending: dict[str, Any]) -> None:
    """End a trial with `outcome.fields`, unless another process has ended or deleted it."""
    with store.transaction() as record:
        if record.awaits(trial_id):
            trial = record.trials[trial_id]
            elapsed = max(0.0, time.time() - trial.created_at)
            known = {"run_time": elapsed} if ending["state"] == State.STOPPED else {}
            store.commit(last_event(record.goal, trial_id, known | ending, trial.metrics))


def report_events(goal: Goal, trial_id: int, steps: Steps) -> list[Event]:
    """An event for each step. One that has no finite value ends the trial in its place."""
    events: list[Event] = []
    for step, result in steps:
        metrics = {"metrics": outcome.stored(result)} if isinstance(result, dict) else {}
        try:
            goal.check(named := goal.named(result), goal.objectives[:1])
        except ValueError as error:
            ending = {"state": State.FAILED, "reason": str(error)}
            return [*events, last_event(goal, trial_id, ending | metrics)]
        if not math.isfinite(value := named[goal.objectives[0]]):
            ending = outcome.divergence(value, f" at step {step}")
            return [*events, last_event(goal, trial_id, ending | metrics)]
        events.append({"op": "report", "id": trial_id, "step": step, "value": value} | metrics)
    return events


def report(store: Memory, trial_id: int, steps: Steps, run_time: float | None = None) -> bool:
    """Add to a trial's curve, and return whether it is still open, and not failed or ended."""
    with store.transaction(tidy=False) as record:
        if not record.awaits(trial_id):
            return False
        events = report_events(record.goal, trial_id, steps)
        if has_failed := bool(events) and events[-1]["op"] == "tell":
            elapsed = max(0.0, time.time() - record.trials[trial_id].created_at)
            events[-1]["run_time"] = elapsed if run_time is None else run_time
        if events:
            store.commit(*events)
        return not has_failed
