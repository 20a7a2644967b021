"""Puts a point's parameters back to their defaults, where that costs next to nothing.

The prior's bump is flat at its top, so a climb only comes near a default. Yet each parameter that
differs is one more change for the user to make and to explain.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lazygp_jax.core.history import History
from lazygp_jax.search.acquisition.move import Move
from lazygp_jax.search.problem import opening_size

_TOLERANCE = -math.log(0.8)  # a point must keep this share of its expected gain
_NEGLIGIBLE = 0.01  # of the way from a good first result to the best
_GOOD = 0.25  # a quantile

# Of points [m, d]: the quantiles of their losses, and the logarithms of their gains.
Inspect = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _negligible(history: History) -> float:
    """A difference in the loss that is not worth a change. With several outputs, there is none."""
    seen = history.arrays()
    losses = seen.loss[~np.isnan(seen.loss) & ~seen.stopped]
    if history.n_outputs > 1 or not len(losses):
        return -math.inf
    good = np.quantile(losses[: opening_size(history.space)], _GOOD, method="lower")
    return _NEGLIGIBLE * float(good - losses.min())


def reverted(
    history: History, move: Move, x: np.ndarray, inspect: Inspect
) -> tuple[np.ndarray, np.ndarray] | None:
    """The point with as many defaults as it can afford, the cheapest first, and its quantiles."""
    space = history.space
    defaults = space.default_coordinates
    is_free = (move.lower <= defaults) & (defaults <= move.upper)
    changed = np.flatnonzero(is_free & space.is_active(x) & (x != defaults))
    if not len(changed):
        return None

    def with_defaults(masks: np.ndarray) -> np.ndarray:
        # A parent's default may wake parameters, which then take their own.
        is_woken = ~space.is_active(x) & is_free
        points = np.where(masks | is_woken, defaults, x)
        return space.encode([space.decode(point) for point in points])

    singly = np.eye(len(space), dtype=bool)[changed]
    quantiles, utility = inspect(np.vstack([x, with_defaults(singly)]))
    least = utility[0] - _TOLERANCE
    # Late in a search all gains are tiny, and the largest lie along parameters that do nothing.
    ceiling = quantiles[0, :2] + _negligible(history)  # for the hope, and for the median
    points = with_defaults(singly[np.argsort(-utility[1:])].cumsum(axis=0) > 0)
    quantiles, utility = inspect(points)
    can_afford = (utility >= least) | (quantiles[:, :2] <= ceiling).all(axis=1)
    for row in np.flatnonzero(can_afford)[::-1]:
        params = space.decode(points[row])
        if space.allows(params) and not history.is_taken(params):
            return points[row], quantiles[row]
    return None
