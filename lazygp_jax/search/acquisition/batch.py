"""Many trials from one conditioning of the model, for a wide population.

Candidates lie around the criterion's maxima and the best results. The best is taken, and the rest
lose utility as they would lose deviation by its result. A point's deviation is taken to be in
proportion to its distance from the nearest one that is known, running or chosen.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.search.acquisition.move import Move
from lazygp_jax.space.encoding import Space

CANDIDATES_PER_TRIAL = 8
_NEAREST = 0.01  # the least deviation of a candidate from its maximum, as a share of the greatest


class Candidates(NamedTuple):
    x: np.ndarray  # [m, d]
    utility: np.ndarray  # [m], its logarithm
    losses: np.ndarray  # [m, 3]: the quantiles


def snapped(space: Space, x: np.ndarray) -> np.ndarray:
    is_plain = not (space.conditions or any(axis.levels for axis in space.axes))
    return x.clip(space.lower, space.upper) if is_plain else space.encode([*map(space.decode, x)])


def around(
    space: Space, move: Move, maxima: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """`count` points: the maxima, and draws at many distances from them and the best results."""
    shape = count - len(maxima), len(space)
    bests = move.data.x[ranking.order_of_outputs(move.data.outputs)[: len(maxima)]]
    centres = rng.choice(np.vstack([maxima, bests]), shape[0])
    reach = np.minimum(move.fit.scales(space), (space.upper - space.lower) / 2)
    deviation = reach * _NEAREST ** rng.random((shape[0], 1))
    is_fresh = rng.random(shape) < 1 / len(space)
    choices = np.where(is_fresh, space.at(rng.random(shape)), centres)
    drawn = np.where(space.categorical, choices, rng.normal(centres, deviation))
    return np.vstack([maxima, drawn.clip(move.lower, move.upper)])


def _in_lengthscales(space: Space, move: Move, x: np.ndarray) -> np.ndarray:
    """With a column for each choice of a category, so that distances are the kernel's."""
    scales = move.fit.scales(space)
    columns = [(x / scales)[:, ~space.categorical]]
    for i in np.flatnonzero(space.categorical):
        columns.append((x[:, [i]] == np.unique(x[:, i])) / (scales[i] * np.sqrt(2)))
    return np.hstack(columns)


def apart(
    space: Space, move: Move, found: Candidates, is_open: Callable[[int], bool]
) -> Iterator[int]:
    """The rows of the candidates to run, in order."""
    from scipy.spatial import distance

    x = move.frame.encode(found.x) if move.frame else found.x
    points = _in_lengthscales(space, move, np.vstack([x, move.data.x, move.data.running]))
    own, known = np.split(points, [len(x)])
    nearest = distance.cdist(own, known).min(axis=1, initial=1)
    is_left = np.isfinite(found.utility) & (nearest > 0)
    per_distance = found.utility - np.log(nearest, where=is_left, out=np.zeros(len(x)))
    while is_left.any():
        rows = np.flatnonzero(is_left)
        row = int(rows[np.argmax(per_distance[rows] + np.log(nearest[rows]))])
        is_left[row] = False
        if is_open(row):
            yield row
            nearest = np.minimum(nearest, distance.cdist(own[[row]], own)[0])
            is_left &= nearest > 0
