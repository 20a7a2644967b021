"""Questions to a study's record and model. None of them changes what the study suggests."""

from __future__ import annotations

from typing import Any

import numpy as np

from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Trial, short
from lazygp_jax.search.search import Search
from lazygp_jax.space.parameters import Categorical, Ordinal, is_finite_number
from lazygp_jax.storage.record import Record

_LEAST_TRIALS = 8  # before which the best ones say little about a bound
_BEST_FEW = 3
_AT_BOUND, _NEAR_BOUND = 0.05, 0.15  # as shares of the range


def forecast(record: Record, search: Search, trial: Trial) -> Prediction[float] | None:
    if trial.state not in (State.RUNNING, State.PAUSED, State.STOPPED) or not record.goal.is_single:
        return None
    quantiles = search.scheduler.forecast(record.history, trial.id)
    if quantiles is None or not np.isfinite(quantiles).all():
        return None
    return Prediction(*map(float, Prediction.of_losses(quantiles, record.sign)))


def early_agreement(record: Record, search: Search) -> str:
    """A sentence on how well early values have predicted final ones, or "" if it is too soon."""
    found = search.scheduler.agreement(record.history)
    if found is None or found.runs < _BEST_FEW or not found.pairs:
        return ""
    return (
        f"At {found.share:.0%} of their length, {found.in_order / found.pairs:.0%} of the pairs "
        f"among {found.runs} complete runs were in their final order; chance gives 50%."
    )


def pressed_bounds(record: Record) -> dict[str, str]:
    """Where the best trial is at an end of a range, and most of the best few are near it."""
    feasible = [trial for trial in record.trials.values() if trial.feasible]
    if len(feasible) < _LEAST_TRIALS:
        return {}
    best = record.front()
    if record.goal.is_single:
        best = sorted(feasible, key=lambda trial: record.sign * (trial.value or 0))
        if best[0].value == best[len(best) // 2].value:  # a plateau has no best part
            return {}
        del best[_BEST_FEW:]
    space, pressed = record.space, {}
    x = space.encode([trial.flat_params for trial in best])
    for i, (name, kind) in enumerate(space.items()):
        is_open = not isinstance(kind, Categorical) and (kind.count or 3) >= 3
        if isinstance(kind, Ordinal):
            is_open &= all(map(is_finite_number, kind.choices))
        places = x[[name in trial.flat_params for trial in best], i]
        if not is_open or 2 * len(places) <= len(best) or len(places) < 2:
            continue
        ends: list[Any] = [kind.level(0), kind.level(kind.count - 1)] if kind.count else []
        low, high = space.encode([{name: v} for v in ends], masked=False)[:, i] if ends else (0, 1)
        is_falling = bool(ends) and ends[0] > ends[1]
        for side, distances in (("low", places - low), ("high", high - places)):
            nearest = distances[0] if record.goal.is_single else np.median(distances)
            if nearest <= _AT_BOUND and np.median(distances) <= _NEAR_BOUND:
                pressed[name] = {"low": "high", "high": "low"}[side] if is_falling else side
    return pressed


def notices(record: Record) -> list[str]:
    sentences = []
    for name, side in pressed_bounds(record).items():
        kind: Any = record.space[name]
        values: Any = kind.choices if isinstance(kind, Ordinal) else (kind.low, kind.high)
        bound, word = (min(values), "lower") if side == "low" else (max(values), "upper")
        sentences.append(
            f"The best trials press against the {word} bound of {name}, {short(bound)}. If it can "
            "go further, widen its range; the trials so far are kept."
        )
    return sentences
