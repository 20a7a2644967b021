"""What a study has shown about its parameters, from functions that its results allow."""

from __future__ import annotations

from typing import Any

import numpy as np

from lazygp_jax.bo import ensemble, recipe
from lazygp_jax.search.surrogates.seeds import Seeds
from lazygp_jax.space import spreading
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, Ordinal

SURE = 0.9  # the share of the functions that must agree
_FUNCTIONS, _PAIRS, _CANDIDATES, _GRID = 60, 64, 512, 41


class Findings:
    def __init__(self, space: Space, seeds: Seeds, chosen: Params) -> None:
        rng, groups = np.random.default_rng(0), seeds.groups
        data = ensemble.Points(groups.x, groups.means, groups.counts, space.categorical)
        typical = recipe.typical_lengthscale(space.categorical, space.dimensions)
        kernels = ensemble.sample_kernels(rng, data, typical, _FUNCTIONS)
        self._functions = [ensemble.sample_function(rng, data, kernel) for kernel in kernels]
        self._space, self._seeds, self._chosen, self._rng = space, seeds, chosen, rng

    def _excess(self, points: list[Params]) -> np.ndarray:
        """Each function's loss at the points, less that at the chosen params: [functions, m]."""
        x = self._space.encode([self._chosen, *points])
        losses = self._seeds.units.losses(np.array([each(x) for each in self._functions]))
        return losses[:, 1:] - losses[:, :1]

    def shares(self) -> dict[str, np.ndarray]:
        """Each tried parameter's share of the variation: its median, and its 5% and 95% points."""
        space = self._space
        names = [
            name
            for name in space
            if any(name in params for params in self._seeds.params)
            and all(spreading.required(space, [name]).values())
        ]
        pairs = spreading.swaps(space, names, _PAIRS)
        found = [spreading.total_effects(each, pairs) for each in self._functions]
        return dict(zip(names, np.quantile(found, [0.5, 0.05, 0.95], axis=0).T, strict=True))

    def good_values(self, name: str, within: float) -> list[Any]:
        """Those that are surely no more than `within` worse, with the other params as chosen. For
        a number or a level, they are one stretch around the chosen value, in order."""
        space, kind, own = self._space, self._space[name], self._chosen[name]
        if isinstance(kind, Categorical | Ordinal):
            values = list(kind.choices)
        else:
            along = (space.nearest(space.at(u))[name] for u in np.linspace(0, 1, _GRID)[:, None])
            values = sorted({own, *along})
        middle = space.nearest(space.at(np.full(len(space), 0.5)))  # for what a parent wakes
        points = [space.active(middle | self._chosen | {name: value}) for value in values]
        is_good = np.quantile(self._excess(points), SURE, axis=0) <= within
        is_good &= [*map(space.allows, points)]
        if not isinstance(kind, Categorical) and own in values:
            stretch = np.cumsum(~is_good)
            is_good &= stretch == stretch[values.index(own)]
        return [value for value, good in zip(values, is_good, strict=True) if good]

    def chance_of_better(self, margin: float) -> float:
        """That some params are better than the chosen ones by more than `margin`."""
        space, shape = self._space, (_CANDIDATES, len(self._space))
        near = space.encode([self._chosen], masked=False) + self._rng.normal(0, 0.1, shape)
        x = np.vstack([near, space.at(self._rng.random(shape))])
        points = [*filter(space.allows, map(space.decode, x))]
        return float(np.mean(self._excess(points).min(axis=1, initial=0) < -margin))
