"""Points spread over a space, at which a model is asked what each parameter does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lazygp_jax.space.encoding import Space
from lazygp_jax.space.tree import can_take


def required(space: Space, names: Sequence[str]) -> dict[str, list[Any]]:
    """The values that their ancestors may take if all of these parameters are to be active."""
    allowed: dict[str, dict[tuple, Any]] = {}
    for name in reversed(space.tree.order):
        if name in names or name in allowed:
            for parent, values in space.tree.parents.get(name, {}).items():
                before = allowed.get(parent, values)
                allowed[parent] = {key: value for key, value in before.items() if key in values}
    return {  # a condition may name a value that the parent has since lost
        parent: [value for value in values.values() if can_take(space[parent], value)]
        for parent, values in allowed.items()
    }


def spread(space: Space, count: int, active: Sequence[str] = (), sets: int = 1) -> list[np.ndarray]:
    """Independent sets of Sobol points at which `active` are, encoded but not yet `masked`."""
    from scipy.stats import qmc

    places = [(list(space).index(n), n, values) for n, values in required(space, active).items()]

    def point(u: np.ndarray) -> dict[str, Any]:
        forced = {name: values[int(u[i] * len(values))] for i, name, values in places}
        return space.nearest(space.at(u)) | forced

    draws = np.hsplit(qmc.Sobol(sets * len(space), seed=0).random(count), sets)
    return [space.encode([point(u) for u in draw], masked=False) for draw in draws]


def masked(space: Space, x: np.ndarray) -> np.ndarray:
    """The points as the model takes them, with their inactive parameters at rest."""
    return space.conditions.masked(x) if space.conditions else x


def swaps(space: Space, names: Sequence[str], count: int) -> np.ndarray:
    """Points [names, 2, count, d] in pairs that differ in one parameter, where that is active."""
    branches: dict[str, list[np.ndarray]] = {}
    pairs = []
    for name in names:
        if (branch := repr(required(space, [name]))) not in branches:
            branches[branch] = spread(space, count, [name], sets=2)
        base, other = branches[branch]
        pairs.append([base, np.where([each == name for each in space], other, base)])
    return masked(space, np.reshape(pairs, (-1, len(space)))).reshape(-1, 2, count, len(space))


def total_effects(function: Callable[[np.ndarray], np.ndarray], pairs: np.ndarray) -> np.ndarray:
    """Sobol's, by Jansen's estimator from `swaps`, as shares of 1. NaN is left out.

    `function` may give several values for each point [..., m]. The shares are then [..., names].
    """
    points, place = np.unique(pairs.reshape(-1, pairs.shape[-1]), return_inverse=True, axis=0)
    values = function(points)[..., place.reshape(pairs.shape[:-1])]
    changes = values[..., 1, :] - values[..., 0, :]
    counts = (~np.isnan(changes)).sum(axis=-1)
    changes = np.nan_to_num(changes)
    effects = ((changes / (np.abs(changes).max() or 1)) ** 2).sum(axis=-1) / counts.clip(1)
    totals = effects.sum(axis=-1, keepdims=True)
    return effects / np.where(totals > 0, totals, 1)
