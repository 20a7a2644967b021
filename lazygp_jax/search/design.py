"""Points chosen without a model: the first trials, and random search."""

from __future__ import annotations

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.search.history import History
from lazygp_jax.space.encoding import Params, Space

_DRAWS_BEFORE_LISTING = 200


class SpaceExhausted(Exception):
    """Every point of a finite space has been tried or is running."""


def is_open(history: History, params: Params) -> bool:
    """Whether the point may be suggested: it is allowed, and neither tried nor running."""
    return history.space.allows(params) and not history.is_taken(params)


def random_point(history: History, rng: np.random.Generator) -> Params:
    """A uniform draw that is neither tried nor running."""
    space = history.space
    for _ in range(_DRAWS_BEFORE_LISTING):
        if is_open(history, params := space.from_unit(rng.random(len(space)))):
            return params
    for params in space.grid() if space.size else ():
        if not history.is_taken(params):
            return params
    raise SpaceExhausted("Every point has been tried or is running; widen the space to go on.")


def usual_size(dimensions: int) -> int:
    return recipe.initial_size(dimensions)


def initial_size(space: Space) -> int:
    """In a tree, enough to visit every branch of its widest fork twice."""
    usual = recipe.initial_size(round(space.dimensions))
    return max(usual, 2 * space.tree.widest_fork()) if space.tree.parents else usual


def completed(space: Space, given: Params, suggested: Params, rng: np.random.Generator) -> Params:
    for attempt in range(_DRAWS_BEFORE_LISTING * 10):
        drawn = space.nearest(space.at(rng.random(len(space))))
        params = space.active(drawn | ({} if attempt else suggested) | given)
        if params.keys() >= given.keys() and space.allows(params):
            break
    return params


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
        fractions = np.where(space.categorical, fractions, recipe.inset(fractions))
    params = space.from_unit(fractions)
    return params if is_open(history, params) else random_point(history, rng)
