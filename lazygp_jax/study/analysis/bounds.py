"""The bounds of the space that the best trials press against."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.core.trial import short
from lazygp_jax.numerics.arrays import extended
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import (
    Around,
    Categorical,
    Ordinal,
    Parameter,
    Scale,
    is_finite_number,
)
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import scaling

_LEAST_TRIALS = 8  # before which the best ones must sit on a bound, and not only be near it
_BEST_PAIR = 2
_BEST_FEW = 3
_LEAST_ACTIVE = 2  # of the best trials, in which a parameter must be active
_LEAST_LEVELS = 3  # with fewer, every value is at a bound
# As shares of the range.
_ON_BOUND = 0.005
_AT_BOUND = 0.05
_NEAR_BOUND = 0.15
_NATURAL_ENDS = (0, 1)  # as of a probability


def pressed_bounds(record: Record) -> dict[str, str]:
    """Where the best trial is at an end of a range, and most of the best few are near it."""
    feasible = _ranked_rows(record)
    is_small = len(feasible) < _LEAST_TRIALS
    best = _best_pair(record, feasible) if is_small else _best_params(record, feasible)
    if not best:
        return {}
    x = record.space.encode(best)
    pressed = {}
    for column, (name, kind) in enumerate(record.space.items()):
        is_active = [name in params for params in best]
        places = x[is_active, column]
        is_mostly_active = len(places) > len(best) / 2 and len(places) >= min(
            _LEAST_ACTIVE, len(best)
        )
        if not (_can_widen(kind) and is_mostly_active):
            continue
        for side, distances in _distances(record.space, name, places).items():
            typical = np.median(distances)
            nearest = distances[0] if record.goal.is_single else typical
            is_pressed = nearest <= _AT_BOUND and typical <= _NEAR_BOUND
            if is_small:
                is_pressed = distances.max() <= _ON_BOUND and _has_varied(record, name)
            if is_pressed and _holds_back(record.space, name, side):
                pressed[name] = side
    return pressed


def notices(record: Record) -> list[str]:
    subject = "The advice presses" if record.space.scales else "The best trials press"
    sentences = []
    for name, side in pressed_bounds(record).items():
        kind = record.space[name]
        bound = _bound(kind, side)
        word = "lower" if side == "low" else "upper"
        remedy = "widen its range"
        if isinstance(kind, Around):
            remedy = "move that limit" if bound in kind.hard_range else "raise its factor"
        sentences.append(
            f"{subject} against the {word} bound of {name}, {short(bound)}. If it can "
            f"go further, {remedy}; the trials so far are kept."
        )
    return sentences


def _bound(kind: Any, side: str) -> Any:
    values: Any = kind.choices if isinstance(kind, Ordinal) else (kind.low, kind.high)
    return min(values) if side == "low" else max(values)


def _holds_back(space: Space, name: str, side: str) -> bool:
    """False for a bound that the study moves by itself, or a default such as no dropout."""
    kind = space[name]
    bound = _bound(kind, side)
    if isinstance(kind, Around):  # it follows the runs, and not the advice for a target
        return bound in kind.hard_range or bool(space.scales)
    return not (bound in _NATURAL_ENDS and space.defaults.get(name) == bound)


def _has_varied(record: Record, name: str) -> bool:
    results = record.history.results
    return len({result.params[name] for result in results if name in result.params}) > 1


def _with_losses(known: np.ndarray, history: History, new: range) -> np.ndarray:
    results = history.results[new.start : new.stop]
    outputs = np.array([result.outputs for result in results])
    counts = np.array([not result.stopped or history.keeps_best for result in results])
    is_feasible = (outputs[:, history.n_objectives :] <= 0).all(axis=1)
    return extended(known, np.where(counts & is_feasible, outputs[:, 0], np.nan))


# NaN for any but a feasible result. Every `optimize` asks, so it must not walk through all trials.
_losses = Fold(lambda history: np.empty(0), _with_losses)


def _ranked_rows(record: Record) -> np.ndarray:
    """Of the history's feasible results, from the best."""
    history = record.history
    losses = _losses(history)
    has_result = ~np.isnan(losses)
    has_result[[*history.paused.values(), *history.superseded]] = False
    rows = np.flatnonzero(has_result)
    return rows[ranking.by_loss(losses[rows])]


def _leading(record: Record, rows: np.ndarray, count: int, against: int) -> list[Params]:
    """The first that the constraints allow. None, if the best ties with the result `against`."""
    results = record.history.results
    if results[rows[0]].loss == results[rows[against]].loss:
        return []
    allowed = filter(record.space.allows, (results[row].params for row in rows))
    return list(itertools.islice(allowed, count))


def _best_pair(record: Record, rows: np.ndarray) -> list[Params]:
    """Of a small study, if its results compete with each other, and some are poorer."""
    if not record.goal.is_single or record.space.context_names or len(rows) < _BEST_PAIR:
        return []
    pair = _leading(record, rows, _BEST_PAIR, against=-1)
    return pair if len(pair) == _BEST_PAIR else []


def _best_params(record: Record, rows: np.ndarray) -> list[Params]:
    """Of the best few, the front, or the advice for a target. None, on a plateau."""
    if not record.goal.is_single:
        return [trial.flat_params for trial in record.front()]
    if record.space.scales:
        return [scaling.advice(record, scaling.sizes_of(record.space)).params]
    return _leading(record, rows, _BEST_FEW, against=len(rows) // 2)


def _can_widen(kind: Parameter) -> bool:
    if isinstance(kind, Categorical | Scale) or (kind.count and kind.count < _LEAST_LEVELS):
        return False
    return not isinstance(kind, Ordinal) or all(map(is_finite_number, kind.choices))


def _distances(space: Space, name: str, places: np.ndarray) -> dict[str, np.ndarray]:
    """From a parameter's encoded values to its "low" and its "high" bound."""
    kind = space[name]
    if not kind.count:
        return {"low": places, "high": 1 - places}
    first: Any = kind.level(0)
    last: Any = kind.level(kind.count - 1)
    ends = space.encode([{name: first}, {name: last}], masked=False)
    start, end = ends[:, list(space).index(name)]
    if first > last:  # a list may fall
        return {"high": places - start, "low": end - places}
    return {"low": places - start, "high": end - places}
