"""What is searched, as opposed to how."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from lazygp_jax.bo import recipe
from lazygp_jax.space.encoding import Params, Space


class Earlier(NamedTuple):
    """An earlier study's results: their params, which may be partial, and normal scores."""

    name: str
    params: list[Params]
    scores: list[float]


class Problem(NamedTuple):
    space: Space
    n_objectives: int = 1
    n_constraints: int = 0  # those that name a metric, and so must be learned
    thresholds: Sequence[float | None] | None = None  # the losses beyond which nothing counts
    prior: Sequence[Params] = ()  # good settings from earlier work, which may be partial
    earlier: Sequence[Earlier] = ()

    @property
    def n_outputs(self) -> int:
        return self.n_objectives + self.n_constraints


def initial_size(space: Space) -> int:
    """The trials before the model. In a tree, they visit each branch of its widest fork twice."""
    usual = recipe.initial_size(round(space.dimensions))
    return max(usual, 2 * space.tree.widest_fork()) if space.tree.parents else usual


def opening_size(space: Space) -> int:
    """The first results, which say what a poor one is."""
    return max(recipe.opening_size(round(space.dimensions)), initial_size(space))
