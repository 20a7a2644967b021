"""The choices whose trials have all failed. No result says anything of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, Ordinal, identity

Places = dict[str, list[int]]  # in the list of each parameter that has any such choice


def _taken(points: Sequence[Params], name: str) -> set[tuple]:
    return {identity(params[name]) for params in points if name in params}


def places(space: Space, failed: Sequence[Params], worked: Sequence[Params]) -> Places:
    found = {}
    for name, kind in space.items():
        if failed and isinstance(kind, Categorical | Ordinal):
            failing = _taken(failed, name) - _taken(worked, name)
            found[name] = [i for i, each in enumerate(kind.choices) if identity(each) in failing]
    return {name: own for name, own in found.items() if own}


def mask(space: Space, failing: Places, x: np.ndarray) -> np.ndarray:
    """Which of the points x [m, d] have such a choice."""
    found = np.zeros(len(x), bool)
    for name, own in failing.items():
        i = list(space).index(name)
        coordinates = space.encode([{name: space[name].level(p)} for p in own], masked=False)[:, i]
        found |= np.isclose(x[:, i, None], coordinates).any(axis=1) & space.is_active(x)[:, i]
    return found
