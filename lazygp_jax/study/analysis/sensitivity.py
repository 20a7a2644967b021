"""How far each parameter may move from the answer, and whether better params may exist."""

from __future__ import annotations

from typing import Any

import numpy as np

from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, Ordinal
from lazygp_jax.study.analysis.surface import Surface

SURE = 0.9  # the share of the functions that must agree
_GRID = 41  # points along one parameter
_CANDIDATES = 512  # near the chosen params, and as many again anywhere
_NEAR = 0.1  # a standard deviation, as a share of each range


class Sensitivity:
    """Around the `chosen` params. The same results always give the same figures."""

    def __init__(self, space: Space, surface: Surface, chosen: Params) -> None:
        self._space = space
        self._surface = surface
        self._chosen = chosen
        self._rng = np.random.default_rng(0)
        self._diagonal = [space.nearest(space.at(u)) for u in np.linspace(0, 1, _GRID)[:, None]]

    def good_values(self, name: str, within: float) -> list[Any]:
        """Those that are surely no more than `within` worse, with the other params as chosen. For
        a number or a level, they are one stretch around the chosen value, in order."""
        space = self._space
        own = self._chosen[name]
        values = self._values_to_try(name)
        centre = self._diagonal[_GRID // 2]  # for what a parent wakes
        points = [space.active(centre | self._chosen | {name: value}) for value in values]
        is_good = np.quantile(self._excess(points), SURE, axis=0) <= within
        is_good &= [space.allows(point) for point in points]
        if not isinstance(space[name], Categorical) and own in values:
            stretch = np.cumsum(~is_good)  # each poor value begins a new one
            is_good &= stretch == stretch[values.index(own)]
        return [value for value, good in zip(values, is_good, strict=True) if good]

    def chance_of_better(self, margin: float) -> float:
        """That some params are better than the chosen ones by more than `margin`."""
        return float(np.mean(self.possible_gains() > margin))

    def possible_gains(self) -> np.ndarray:
        """For each function, by how much its best params beat the chosen ones."""
        space = self._space
        shape = (_CANDIDATES, len(space))
        near = space.encode([self._chosen], masked=False) + self._rng.normal(0, _NEAR, shape)
        anywhere = space.at(self._rng.random(shape))
        candidates = map(space.decode, np.vstack([near, anywhere]))
        allowed = [params for params in candidates if space.allows(params)]
        return -self._excess(allowed).min(axis=1, initial=0)

    def _values_to_try(self, name: str) -> list[Any]:
        kind = self._space[name]
        if isinstance(kind, Categorical | Ordinal):
            return list(kind.choices)
        grid = [point[name] for point in self._diagonal]
        return sorted({self._chosen[name], *grid})

    def _excess(self, points: list[Params]) -> np.ndarray:
        """Each function's loss at the points, less that at the chosen params: [functions, m]."""
        losses = self._surface.losses([self._chosen, *points])
        return losses[:, 1:] - losses[:, :1]
