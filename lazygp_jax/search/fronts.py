"""Tiles what a Pareto front does not yet dominate with boxes. All objectives are minimised."""

from __future__ import annotations

import numpy as np

from lazygp_jax.core.ranking import non_dominated

BOXES = 64  # the largest are kept, so that the compiled step has one shape
# How far past each objective's best the boxes reach, in median gaps. It often cannot be passed, and
# more would keep the search at the front's ends.
_BELOW_BEST = 0.3
_TYPICAL = 10  # the first results show what is typical, and later ones crowd along the front
_TYPICAL_QUANTILE = 0.75
_BEYOND = 0.1  # how far the reference point lies past the worst that counts
_MOST_PIECES = 8 * BOXES  # while tiling; beyond that, the larger half is kept


def _largest(lower: np.ndarray, upper: np.ndarray, count: int) -> tuple:
    largest = np.argsort(-(upper - lower).prod(axis=1), kind="stable")[:count]
    return lower[largest], upper[largest]


def boxes(front: np.ndarray, ideal: np.ndarray, reference: np.ndarray) -> tuple:
    """The lower and upper corners of disjoint boxes in [ideal, reference] that no point of the
    front dominates. The front is sorted by its first objective."""
    k = len(ideal)
    if k == 2:
        edges = np.r_[ideal[0], front[:, 0], reference[0]]
        tops = np.r_[reference[1], front[:, 1]]
        floor = np.full(len(tops), ideal[1])
        return np.column_stack([edges[:-1], floor]), np.column_stack([edges[1:], tops])
    lower, upper = ideal[None], reference[None]
    before = np.tri(k, k=-1, dtype=bool)
    at = np.eye(k, dtype=bool)
    for point in front:
        hit = (point < upper).all(axis=1)
        # Piece j of a box is better than the point in objective j, and no better in those before.
        low = np.where(before, np.maximum(lower[hit, None], point), lower[hit, None]).reshape(-1, k)
        high = np.where(at, point, upper[hit, None]).reshape(-1, k)
        solid = (low < high).all(axis=1)
        lower = np.vstack([lower[~hit], low[solid]])
        upper = np.vstack([upper[~hit], high[solid]])
        if len(lower) > _MOST_PIECES:
            lower, upper = _largest(lower, upper, _MOST_PIECES // 2)
    return lower, upper


def _reference(gaps: np.ndarray, front: np.ndarray, is_wide: bool) -> np.ndarray:
    """A tenth beyond the front, and beyond most first results. By the front alone, the volume
    would give no credit for widening the stretch that was found first."""
    typical = np.quantile(gaps[:_TYPICAL], _TYPICAL_QUANTILE, axis=0)
    worst = np.maximum(front.max(axis=0), typical if is_wide else 0)
    return worst + _BEYOND * np.maximum(worst, typical) + 1e-9


def cells(
    gaps: np.ndarray, feasible: np.ndarray, thresholds: np.ndarray, is_wide: bool = True
) -> tuple:
    """`BOXES` lower and upper corners, and each row's rank: less for more volume of its own.

    `gaps` [n, k] is infinite for a failure, and a threshold that is NaN is inferred.
    """
    known = np.isfinite(gaps).all(axis=1)
    rows = np.flatnonzero(known & feasible if (known & feasible).any() else known)
    rows = rows[non_dominated(gaps[rows])]
    inferred = _reference(gaps[known], gaps[rows], is_wide)
    reference = np.where(np.isnan(thresholds), inferred, thresholds)
    rank = np.full(len(gaps), np.inf)
    rank[rows] = np.maximum(gaps[rows] - reference, 0).sum(axis=1)
    ideal = np.minimum(reference, 0) - _BELOW_BEST
    rows = rows[(gaps[rows] < reference).all(axis=1)]
    lower, upper = boxes(gaps[rows], ideal, reference)
    if len(rows):
        lower, upper = _largest(lower, upper, BOXES)
        rank[rows] = -_isolation(gaps[rows])
    spare = np.zeros((BOXES - len(lower), len(ideal)))
    return np.vstack([lower, spare]), np.vstack([upper, spare]), rank


def _isolation(front: np.ndarray) -> np.ndarray:
    """NSGA-II's crowding distance."""
    distance = np.zeros(len(front))
    for column in front.T:
        order = np.argsort(column)
        steps = np.diff(column[order]) / (np.ptp(column) or 1)
        usual = steps.mean() if len(steps) else 1
        distance[order] += np.r_[usual, steps] + np.r_[steps, usual]
    return distance
