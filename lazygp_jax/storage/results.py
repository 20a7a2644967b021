"""Turns what trials deliver into events, and records them."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.goal import Goal, Metrics
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.memory import Memory

Steps = Iterable[Step]


def last_event(
    goal: Goal, trial_id: int, ending: dict[str, Any], reported: Metrics | None = None
) -> Event:
    return {"op": "tell", "id": trial_id, "time": time.time()} | goal.settle(ending, reported or {})


def elapsed(trial: Trial) -> float:
    """Seconds since it was started or resumed."""
    return max(0.0, time.time() - (trial._resumed_at or trial.created_at))


def finish(store: Memory, trial_id: int, ending: dict[str, Any]) -> None:
    """End a trial with `outcome.fields`, unless another process has ended or deleted it."""
    with store.transaction() as record:
        if record.awaits(trial_id):
            trial = record.trials[trial_id]
            is_cut_short = ending["state"] in (State.STOPPED, State.PAUSED)
            known = {"run_time": elapsed(trial)} if is_cut_short else {}
            store.commit(last_event(record.goal, trial_id, known | ending, trial.metrics))


def report_events(goal: Goal, trial_id: int, steps: Steps) -> list[Event]:
    """An event for each step. One that has no finite value ends the trial in its place."""
    events: list[Event] = []
    for result, step, total, cost in steps:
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
        events[-1] |= {k: v for k, v in (("total", total), ("cost", cost)) if v is not None}
    return events


def report(store: Memory, trial_id: int, steps: Steps, run_time: float | None = None) -> bool:
    """Add to a trial's curve, and return whether it is still open, and not failed or ended."""
    with store.transaction(tidy=False) as record:
        if not record.awaits(trial_id):
            return False
        events = report_events(record.goal, trial_id, steps)
        has_failed = bool(events) and events[-1]["op"] == "tell"
        seconds = elapsed(record.trials[trial_id]) if run_time is None else run_time
        if events:
            events[-1]["run_time" if has_failed else "seconds"] = round(seconds, 6)
            store.commit(*events)
        return not has_failed
