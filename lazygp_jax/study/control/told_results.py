"""Checks what a user tells or reports of a running trial, and hands it to the controller."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

from lazygp_jax.core import outcome, steps
from lazygp_jax.core.decisions import GoOn
from lazygp_jax.core.events import MetricsKept, Noted
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.parameters import is_finite_number, plain
from lazygp_jax.storage import results
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.study.control.controller import Controller
from lazygp_jax.study.control.lookup import own_trial

_ONLY_NAN = "only_nan"  # a note on a trial, until it reports a number


def tell(
    controller: Controller,
    trial: Trial | int,
    value: Any,
    *,
    grad: Mapping[str, Any] | None,
    state: str | None,
    reason: str | None,
    run_time: float | None,
) -> Trial:
    store = controller.store
    if value is None and state in (None, State.COMPLETE):
        value = _last_report(store, trial)
    ending = outcome.told(store.settings.space, value, grad, state, reason)
    if run_time is not None and not is_finite_number(plain(run_time)):
        raise ValueError(f"run_time must be a number of seconds, not {run_time!r}.")
    with store.transaction() as record:
        own = own_trial(record, trial)
        _check_awaited(record, own)
        with _keeping_metrics(store, own, ending.metrics):
            ending = record.goal.judge(ending, own.metrics)
        seconds = results.elapsed(own) if run_time is None else float(run_time)
        controller.finish(own.id, ending.changed(run_time=max(seconds, 0.0)))
        controller.prune()
        return own


def report(
    controller: Controller,
    trial: Trial | int,
    step: int,
    value: Any,
    *,
    total: int | None,
    cost: float | None,
) -> bool:
    """Returns whether the run is to end."""
    store = controller.store
    given = steps.checked(steps.Step(value, steps.checked_step(step), total, cost))
    with store.transaction(tidy=False) as record:
        own = own_trial(record, trial)
        if own.state == State.COMPLETE:
            _check_awaited(record, own)
        metrics = given.value if isinstance(given.value, dict) else None
        with _keeping_metrics(store, own, metrics):
            record.goal.check(record.goal.named(given.value), record.goal.objectives[:1])
        verdict = controller.report(own.id, [given])
        _note_only_nan(store, own)
        return verdict != GoOn()


def _note_only_nan(store: Memory, trial: Trial) -> None:
    """NaN before any number stays off the curve. Whoever tells the trial must still know of it."""
    has_only_nan = not trial.step and store.record.awaits(trial.id)
    if has_only_nan and _ONLY_NAN not in trial.notes:
        store.commit(Noted(id=trial.id, notes={_ONLY_NAN: True}))
    elif trial.step and _ONLY_NAN in trial.notes:
        store.commit(Noted(id=trial.id, notes={}, removed=(_ONLY_NAN,)))


def _last_report(store: Memory, trial: Trial | int) -> Any:
    with store.reading() as record:
        own = own_trial(record, trial)
        if not own.step:
            return math.nan if _ONLY_NAN in own.notes else None
        _, value = own.curve[-1]
        return own.metrics or value


def _check_awaited(record: Record, trial: Trial) -> None:
    if not record.awaits(trial.id):
        raise ValueError(
            f"Trial {trial.id} is already {trial.state}, and stays so. "
            "Use add(params, value) to record another result at its point."
        )


@contextlib.contextmanager
def _keeping_metrics(store: Memory, trial: Trial, metrics: Any) -> Iterator[None]:
    """Store the metrics that came, if the result is refused for lack of another."""
    try:
        yield
    except ValueError:
        if metrics and store.record.awaits(trial.id):
            store.commit(MetricsKept(id=trial.id, metrics=metrics))
        raise
