"""Turns what trials deliver into events, and records them."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Iterable, Mapping

from lazygp_jax.core import outcome
from lazygp_jax.core.events import Ended, Reported
from lazygp_jax.core.goal import Goal, Metrics
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import CUT_SHORT
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage.memory import Memory

Steps = Iterable[Step]

_DIGITS_OF_SECONDS = 6


def last_event(goal: Goal, trial_id: int, ending: Ending, reported: Metrics | None = None) -> Ended:
    finished_at = time.time() if ending.finished_at is None else ending.finished_at
    return Ended(id=trial_id, time=finished_at, ending=goal.settle(ending, reported or {}))


def elapsed(trial: Trial) -> float:
    """Seconds since it was started or resumed."""
    return max(0.0, time.time() - (trial._resumed_at or trial.created_at))


def finish(store: Memory, trial_id: int, ending: Ending) -> None:
    """End a trial, unless another process has ended or deleted it."""
    with store.transaction() as record:
        if not record.awaits(trial_id):
            return
        trial = record.trials[trial_id]
        if ending.state in CUT_SHORT and ending.run_time is None:
            ending = ending.changed(run_time=elapsed(trial))
        store.commit(last_event(record.goal, trial_id, ending, trial.metrics))


def report_events(goal: Goal, trial_id: int, steps: Steps) -> list[Reported | Ended]:
    """An event for each step. One that has no finite value ends the trial in its place."""
    events: list[Reported | Ended] = []
    for given in steps:
        events.append(_event_of(goal, trial_id, given))
        if isinstance(events[-1], Ended):
            break
    return events


def _event_of(goal: Goal, trial_id: int, given: Step) -> Reported | Ended:
    metrics = given.value if isinstance(given.value, dict) else None
    named = goal.named(given.value)
    try:
        goal.check(named, goal.objectives[:1])
    except ValueError as error:
        return last_event(goal, trial_id, outcome.failed(str(error)).changed(metrics=metrics))
    value = named[goal.objectives[0]]
    if not math.isfinite(value):
        ending = outcome.divergence(value, f" at step {given.step}")
        return last_event(goal, trial_id, ending.changed(metrics=metrics, cost=given.cost))
    return Reported(
        id=trial_id,
        step=given.step,
        value=value,
        metrics=metrics,
        total=given.total,
        cost=given.cost,
    )


def _timed(event: Reported | Ended, seconds: float) -> Reported | Ended:
    seconds = round(seconds, _DIGITS_OF_SECONDS)
    if isinstance(event, Reported):
        return dataclasses.replace(event, seconds=seconds)
    return dataclasses.replace(event, ending=event.ending.changed(run_time=seconds))


def report(store: Memory, trial_id: int, steps: Steps, run_time: float | None = None) -> bool:
    """Add to a trial's curve, and return whether it is still open, and not failed or ended."""
    with store.transaction(tidy=False) as record:
        if not record.awaits(trial_id):
            return False
        events = report_events(record.goal, trial_id, steps)
        if not events:
            return True
        seconds = elapsed(record.trials[trial_id]) if run_time is None else run_time
        *earlier, last = events
        store.commit(*earlier, _timed(last, seconds))
        return isinstance(last, Reported)


def report_all(store: Memory, steps: Mapping[int, Steps]) -> set[int]:
    """`report` for many trials in one write. Returns the ids of those that are still open."""
    with store.transaction(tidy=False) as record:
        awaited = set(filter(record.awaits, steps))
        events = [
            _timed(event, elapsed(record.trials[trial_id]))
            for trial_id, own in steps.items()
            if trial_id in awaited
            for event in report_events(record.goal, trial_id, own)
        ]
        if events:
            store.commit(*events)
        return awaited - {event.id for event in events if isinstance(event, Ended)}
