"""Records what trials deliver. Every runner, and `Study.tell` and `Study.report`, come here."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterable
from typing import Any

from lazygp_jax.search.options import CUSTOM
from lazygp_jax.space.parameters import is_finite_number, plain
from lazygp_jax.storage import outcome
from lazygp_jax.storage.goal import Goal, Metrics
from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.stores import Memory

Steps = Iterable[tuple[int, outcome.Result]]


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
            known = {"run_time": elapsed} if ending["state"] == "stopped" else {}
            store.commit(last_event(record.goal, trial_id, known | ending, trial.metrics))


def report_events(goal: Goal, trial_id: int, steps: Steps) -> list[Event]:
    """An event for each step. One that has no finite value ends the trial in its place."""
    events: list[Event] = []
    for step, result in steps:
        metrics = {"metrics": outcome.stored(result)} if isinstance(result, dict) else {}
        try:
            goal.check(named := goal.named(result), goal.objectives[:1])
        except ValueError as error:
            ending = {"state": "failed", "reason": str(error)}
            return [*events, last_event(goal, trial_id, ending | metrics)]
        if not math.isfinite(value := named[goal.objectives[0]]):
            ending = outcome.divergence(value, f" at step {step}")
            return [*events, last_event(goal, trial_id, ending | metrics)]
        events.append({"op": "report", "id": trial_id, "step": step, "value": value} | metrics)
    return events


def report(
    store: Memory, trial_id: int, steps: Steps, *, judge: bool = True, run_time: float | None = None
) -> bool:
    """Add to a trial's curve, and return whether it is over: stopped, failed or ended elsewhere.

    Without `judge`, the stopping rule is not asked. `run_time` is for a trial that has queued.
    """
    with store.transaction(tidy=False) as record:
        if not record.awaits(trial_id):
            return True
        if not (events := report_events(record.goal, trial_id, steps)):
            return False
        if run_time is None:
            run_time = max(0.0, time.time() - record.trials[trial_id].created_at)
        if events[-1]["op"] == "tell":
            store.commit(*events[:-1], {"run_time": run_time} | events[-1])
            return True
        store.commit(*events)
        if not (judge and trial_id in record.running and record.goal.is_single):
            return False
        options = store.settings.options
        if options.stopping != "none" and events[-1]["step"] > (options.max_steps or math.inf):
            warnings.warn(
                f"A trial has reported a step beyond max_steps, {options.max_steps}, where no run "
                "is stopped. Count steps in the unit of max_steps, such as epochs.",
                stacklevel=1,
            )
        if options.stopping == CUSTOM:
            warnings.warn(
                "This study was opened without your own stopping rule, so it stops no trial.",
                stacklevel=1,
            )
            return False
        if reason := store.strategy.should_stop(record.history, trial_id):
            ending = {"state": "stopped", "reason": str(reason), "run_time": run_time}
            finish(store, trial_id, ending)
        return bool(reason)
