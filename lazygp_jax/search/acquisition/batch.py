"""Many trials from one conditioning of the model, for a population.

Candidates lie around the criterion's maxima. The best is taken, and then the rest lose utility by
their nearness to it, which stands in for the variance that its result would take from them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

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
    """The maxima, and draws at many distances from them, up to `count` points in all."""
    shape = count - len(maxima), len(space)
    centres = rng.choice(maxima, shape[0])
    reach = np.minimum(move.fit.scales(space), (space.upper - space.lower) / 2)
    deviation = reach * _NEAREST ** rng.random((shape[0], 1))
    is_fresh = rng.random(shape) < 1 / len(space)
    choices = np.where(is_fresh, space.at(rng.random(shape)), centres)
    drawn = np.where(space.categorical, choices, rng.normal(centres, deviation))
    return np.vstack([maxima, drawn.clip(move.lower, move.upper)])


def apart(
    space: Space, move: Move, found: Candidates, is_open: Callable[[int], bool]
) -> Iterator[int]:
    """The rows of the candidates to run, in order."""
    x = move.frame.encode(found.x) if move.frame else found.x
    scales = move.fit.scales(space)
    numbers = np.ascontiguousarray((x / scales)[:, ~space.categorical].T)
    choices = x[:, space.categorical]
    between_choices = scales[space.categorical] ** -2.0
    utility = np.where(np.isfinite(found.utility), found.utility, -np.inf)
    while utility.max() > -np.inf:
        row = int(utility.argmax())
        utility[row] = -np.inf
        if not is_open(row):
            continue
        yield row
        squared = ((numbers - numbers[:, row, None]) ** 2).sum(axis=0)
        squared += (choices != choices[row]) @ between_choices
        with np.errstate(divide="ignore"):
            utility += np.log(squared / (1 + squared))
