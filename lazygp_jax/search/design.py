"""Points chosen without a model: the first trials, and random search."""

from __future__ import annotations

import numpy as np

from lazygp_jax.search.history import History
from lazygp_jax.space.encoding import Params

_DRAWS_BEFORE_LISTING = 200
_INSET = 0.8  # the first trials keep off the edges, where they would say less about the rest


class SpaceExhausted(Exception):
    """Every point of a finite space has been tried or is running."""


def random_point(history: History, rng: np.random.Generator) -> Params:
    """A uniform draw that is neither tried nor running."""
    space = history.space
    for _ in range(_DRAWS_BEFORE_LISTING):
        if not history.is_taken(params := space.from_unit(rng.random(len(space)))):
            return params
    for params in space.grid() if space.size else ():
        if not history.is_taken(params):
            return params
    raise SpaceExhausted("Every point has been tried or is running; widen the space to go on.")


def usual_size(dimensions: int) -> int:
    return min(dimensions + 2, 8)


def spread_point(
    history: History, seed: int, position: int, count: int, rng: np.random.Generator
) -> Params:
    """One point of a design of `count`: the centre, then a Latin hypercube, then random."""
    space = history.space
    if position >= count:
        return random_point(history, rng)
    if position == 0:
        # People set a range around their best guess. Categories have no centre.
        fractions = np.where(space.categorical, rng.random(len(space)), 0.5)
    else:
        strata = np.tile(np.arange(count - 1), (len(space), 1))
        stratum = np.random.default_rng(seed).permuted(strata, axis=1)[:, position - 1]
        fractions = (stratum + rng.random(len(space))) / (count - 1)
        fractions = np.where(space.categorical, fractions, 0.5 + _INSET * (fractions - 0.5))
    params = space.from_unit(fractions)
    return random_point(history, rng) if history.is_taken(params) else params
