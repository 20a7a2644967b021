"""Turns a history into the rows of a GP, in NumPy's float64, where 1e-12 and 1e12 are both safe."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.search import design, outliers
from lazygp_jax.search.history import Observations

_WIDEST_GAP = 1e12  # its square must fit a float32


class Rows(NamedTuple):
    """A row for each result, each followed by a row for each of its derivatives that is used."""

    x: np.ndarray
    along: np.ndarray | None
    gap: np.ndarray  # how far the result is from the best, in median gaps
    slopes: np.ndarray | None
    result: np.ndarray  # which result the row belongs to
    gradients: np.ndarray  # the gap's, [result, d], with NaN where one is unknown
    best: float
    unit: float
    cliff: outliers.Cliff | None

    def losses(self, gaps: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            gaps = self.unit * np.asarray(gaps, float)
            return self.best + (self.cliff.restore(gaps) if self.cliff else gaps)


def _median(gaps: np.ndarray) -> float:
    positive = gaps[gaps > 0]
    if not len(positive):
        return 0.0
    rank = (len(positive) - 1) // 2
    return float(np.partition(positive, rank)[rank])


def build(seen: Observations, *, with_slopes: bool, squeeze: bool) -> Rows:
    """A failed trial counts as the worst so far, so that its neighbourhood is avoided."""
    failed, gradients = np.isnan(seen.loss), seen.slopes
    best = float(np.nanmin(seen.loss))
    with np.errstate(over="ignore"):
        gap = np.minimum(seen.loss - best, np.finfo(float).max)
        found = outliers.find(gap, design.usual_size(seen.x.shape[1])) if squeeze else None
        if found:
            gap, gradients = found.squeeze(gap), found.slope(gap)[:, None] * gradients
        unit = _median(gap) or abs(best) or 1.0
        gap = np.minimum(gap / unit, _WIDEST_GAP)
        gradients = np.clip(gradients / unit, -_WIDEST_GAP, _WIDEST_GAP)
    gap[failed] = max(np.nanmax(gap), 1.0)
    if not with_slopes:
        return Rows(seen.x, None, gap, None, np.arange(len(gap)), gradients, best, unit, found)
    table = np.column_stack([np.zeros(len(gap)), gradients])
    result, column = np.nonzero(~np.isnan(table))
    slopes = table[result, column]
    return Rows(
        seen.x[result], column - 1, gap[result], slopes, result, gradients, best, unit, found
    )


def padded(array: np.ndarray, length: int, dtype: object, fill: float = 0) -> np.ndarray:
    out = np.full((length, *array.shape[1:]), fill, dtype)  # type: ignore[call-overload]
    out[: len(array)] = array
    return out
