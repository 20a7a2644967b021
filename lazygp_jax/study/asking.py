"""Decides what the next trials are, and starts them. The caller holds a transaction."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from lazygp_jax.search import design
from lazygp_jax.search.strategy import Suggestion
from lazygp_jax.storage.stores import Memory
from lazygp_jax.storage.trial import Prediction, Trial

Notes = Callable[[int], dict[str, Any]]  # from a new trial's id


def in_units(loss_quantiles: np.ndarray, sign: int) -> Prediction[np.ndarray]:
    lower, median, upper = (sign * loss_quantiles.T)[::sign]
    return Prediction(median, lower, upper)


def ask(
    store: Memory, n: int, notes: Notes | None = None, into: list[Trial] | None = None
) -> list[Trial]:
    """`into` gets each trial as it starts, so that the caller has them even after an error."""
    record = store.record
    if n and record.space.size == 0:
        raise ValueError(
            f"No point of the space meets the constraints {list(store.settings.constraints)}. "
            "Loosen them, or widen the space."
        )
    left = record.history.untried(n) + len(record.enqueued)
    if left < n:
        raise design.SpaceExhausted(
            f"Asked for {n}, but {left} of the space's {record.space.size} points are neither "
            "tried nor running. Widen the space, or enqueue a point to repeat it."
        )
    store.strategy.check()
    trials = [] if into is None else into
    while len(trials) < n:
        for found in _next(store, n - len(trials)):
            trials.append(start(store, found, notes))
    return trials


def rehearse(store: Memory) -> Trial:
    """The trial that would be next, asked of a copy."""
    with store.reading() as record:
        now = {"op": "settings", **store.settings.plain()}
        copy = Memory(store.settings, record.events + [now])
    return ask(copy, 1)[0]


def _next(store: Memory, at_most: int) -> list[Suggestion]:
    record, strategy, history = store.record, store.strategy, store.record.history
    if record.enqueued and record.space.is_complete(record.enqueued[0]):
        return [Suggestion(record.enqueued[0], "enqueued")]
    if record.to_retry and not record.enqueued:
        return [Suggestion(next(iter(record.to_retry.values())), "retry")]
    store.commit()  # a change of options drops the fit, so it must be recorded first
    if strategy.uses_model(history):
        fit = strategy.current_fit(history)
        if fit is not history.fit:
            store.commit({"op": "fit", "time": time.time(), **dataclasses.asdict(fit)})
    found = strategy.suggest(history, record.next_id, at_most)
    if record.enqueued:
        filled = strategy.complete(record.enqueued[0], found[0].params, record.next_id)
        return [Suggestion(filled, "enqueued")]
    return found


def start(store: Memory, suggestion: Suggestion, notes: Notes | None = None) -> Trial:
    trial_id, forecast = store.record.next_id, suggestion.forecast
    event = {
        "op": "ask",
        "id": trial_id,
        "time": time.time(),
        "params": suggestion.params,
        "origin": suggestion.origin,
    }
    if forecast is not None and store.record.goal.is_single and np.isfinite(forecast).all():
        expected = in_units(forecast, store.record.sign)
        event["prediction"] = {name: float(q) for name, q in expected._asdict().items()}
    if notes and (noted := notes(trial_id)):
        event["notes"] = noted
    store.commit(event)
    return store.record.trials[trial_id]
