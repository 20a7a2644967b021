"""Tells failures that are the params' fault from those of an outage or of chance.

Failures that come one after another are a streak. Each streak has two explanations: its points
fail, as the results near them would suggest, or it would have failed anywhere. The likelier one
is taken, afresh at every step, so later results can overturn it either way.
"""

from __future__ import annotations

import math

import numpy as np

from lazygp_jax.core.history import History

_MOST_FAILURES = 256  # older ones are forgotten, which bounds the cost of a step
_OUTAGE_RATE = 0.02  # the prior chance that one starts
_OUTAGE_WEIGHT = 20.0  # the trials that this prior counts for
_EM_STEPS = 8
_CATEGORY_DISTANCE = 0.5
_PERSISTENCE = 0.8  # the chance that an outage outlasts one more trial
_UNKNOWN = 0.35  # of the cube's diagonal: this far from every result, failure is an even bet
_BY_CHANCE = 1e-3  # a streak that is likelier than this is no sign of an outage
_LONGEST_STREAK = 20  # whatever explains it, a longer one is worth a check
_LEAST_CHANCE = 3e-2  # a failure beside a success may be a region's edge, and not chance


def _squared_distances(a: np.ndarray, b: np.ndarray, categorical: np.ndarray) -> np.ndarray:
    squared = np.zeros((len(a), len(b)))
    for left, right, is_category in zip(a.T, b.T, categorical, strict=True):
        apart = left[:, None] - right
        squared += _CATEGORY_DISTANCE**2 * (apart != 0) if is_category else apart**2
    return squared


def _chance_by_params(to_success: np.ndarray, to_failure: np.ndarray) -> np.ndarray:
    """That a point fails, given its squared distances to the nearest results of each kind."""
    return to_success**2 / (to_success**2 + (to_failure + 1e-12) ** 2)


def is_outage(history: History, streak: int) -> bool:
    """Whether this many failures in a row are more than the params and chance can explain."""
    if streak >= _LONGEST_STREAK:
        return True
    x = history.arrays().x
    failed = np.isnan(history.arrays().loss)
    categorical = history.space.categorical
    start = len(x) - min(streak, int(failed[::-1].cumprod().sum()))
    chance = np.full(streak, failed[:start].mean() if start else 0.0)
    if failed[:start].any() and not failed.all():
        earlier = x[:start][failed[:start]][-_MOST_FAILURES:]
        apart = (
            _squared_distances(x[start:], a, categorical).min(1) for a in (x[~failed], earlier)
        )
        chance[: len(x) - start] = np.maximum(chance[0], _chance_by_params(*apart))
    return bool(chance.prod() <= _BY_CHANCE)


def blamed(
    x: np.ndarray, failed: np.ndarray, place: np.ndarray, categorical: np.ndarray
) -> np.ndarray:
    """A mask of the results, told in the order of `place`, whose params are believed to fail."""
    rows = np.flatnonzero(failed)[-_MOST_FAILURES:]
    verdict = np.zeros(len(x), bool)
    if not len(rows) or failed.all():
        return verdict
    streak = np.cumsum(np.diff(place[rows], prepend=-2) > 1) - 1
    to_success = _squared_distances(x[rows], x[~failed], categorical).min(axis=1)
    # A failure can be foretold by those before it, and by those of other streaks.
    witness = (streak[:, None] != streak) | np.tri(len(rows), k=-1, dtype=bool)
    to_failure = np.where(witness, _squared_distances(x[rows], x[rows], categorical), np.inf)
    to_failure = np.minimum(to_failure.min(axis=1), _UNKNOWN**2 * x.shape[1])
    chance = np.maximum(_chance_by_params(to_success, to_failure), _LEAST_CHANCE)
    lengths = np.bincount(streak)
    evidence = (lengths - 1) * math.log(_PERSISTENCE) - np.bincount(streak, np.log(chance))
    rate = _OUTAGE_RATE
    for _ in range(_EM_STEPS):  # expectation-maximisation: on a flaky machine, outages are common
        outage = 0.5 + 0.5 * np.tanh(0.5 * (evidence + math.log(rate / (1 - rate))))
        rate = (outage.sum() + _OUTAGE_RATE * _OUTAGE_WEIGHT) / (len(x) + _OUTAGE_WEIGHT)
    if failed[-1]:
        outage[-1] = 0  # a streak that goes on counts, so that the search backs off
    verdict[rows] = outage[streak] < 0.5
    return verdict
