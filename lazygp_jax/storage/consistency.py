"""Whether an event from a file, which may have been changed, can follow those before it."""

from __future__ import annotations

from lazygp_jax.core import events
from lazygp_jax.core.goal import Goal
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import STEP_LIMIT
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import is_finite_number
from lazygp_jax.storage.record import Record


def check(event: events.Event, record: Record) -> None:
    """Raise ValueError if the event cannot follow those in the record."""
    match event:
        case events.Reported():
            _check_total(event.total)
            if not 1 <= event.step < STEP_LIMIT:
                raise ValueError("its step must be 1 or more")
            _check_trial(event, record)
        case events.Asked():
            _check_creation(event, record)
        case events.Ended():
            _check_ending(event.ending, record.goal)
            _check_trial(event, record)
        case events.Added():
            _check_creation(event, record)
            _check_ending(event.ending, record.goal)
            _check_curve(event)
        case events.Resumed() | events.Restarted() | events.MetricsKept() | events.Noted():
            _check_trial(event, record)
        case events.Enqueued():
            _check_params(event.params, record)
        case events.Fitted():
            are_positive = all(scale > 0 for scale in event.fit.lengthscale.values())
            if not (are_positive and event.fit.n >= 0):
                raise ValueError("its lengthscales must be positive")


def _recorded_names(record: Record) -> list[str]:
    return list(record.settings["space"] if record.settings else record.space)


def unknown_params(params: Params, record: Record) -> list[str]:
    """The names, if they are not all of today's space, that the space of then lacks."""
    if params.keys() <= record.space.keys():
        return []
    return [name for name in params if name not in _recorded_names(record)]


def _check_params(params: Params, record: Record) -> None:
    unknown = unknown_params(params, record)
    if unknown:
        known = _recorded_names(record)
        raise ValueError(f"Unknown parameter {unknown[0]!r}; the space has {known}.")


def _check_creation(event: events.Created, record: Record) -> None:
    _check_params(event.params, record)
    if event.id < record.next_id:
        raise ValueError(f"the id {event.id} is already used")


def _check_trial(event: events.TrialEvent, record: Record) -> None:
    if event.id in record.deleted:
        return
    if event.id not in record.trials:
        raise ValueError(f"no earlier line starts trial {event.id}")
    if isinstance(event, events.Resumed):
        if record.trials[event.id].state not in (State.PAUSED, State.LOST):
            raise ValueError(f"trial {event.id} is neither paused nor lost")
    elif not (isinstance(event, events.Noted) or record.awaits(event.id)):
        raise ValueError(f"trial {event.id} has already ended")


def _check_ending(ending: Ending, goal: Goal) -> None:
    is_complete = ending.state == State.COMPLETE
    has_value = ending.value is not None
    if has_value != (is_complete and goal.is_single):
        raise ValueError("a complete trial with one objective has a value, and no other has")
    if is_complete and not goal.is_single:
        for name in goal.objectives:
            if not is_finite_number((ending.metrics or {}).get(name)):
                raise ValueError(f"its metrics have no number for {name!r}")
    if not all(map(is_finite_number, ending.grad.values())):
        raise ValueError("its derivatives must be numbers")


def _check_curve(event: events.Added) -> None:
    for step, value in event.curve:
        is_step = isinstance(step, int) and 1 <= step < STEP_LIMIT
        if not (is_step and is_finite_number(value)):
            raise ValueError("its curve must be pairs of a step and a number")
    _check_total(event.total)


def _check_total(total: int | None) -> None:
    if total is not None and total < 1:
        raise ValueError("its total must be 1 or more")
