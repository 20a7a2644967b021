"""How the objective depends on each parameter, judged on functions drawn from the posterior."""

from __future__ import annotations

from typing import Any

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.models import dense_gp, lengthscales
from lazygp_jax.search.surrogates.seeds import Seeds
from lazygp_jax.space import spreading
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, Ordinal

SURE = 0.9  # the share of the functions that must agree
_MEDIAN_AND_INTERVAL = (0.5, 0.05, 0.95)
_FUNCTIONS = 60
_PAIRS = 64  # of points that differ in one parameter, for its total effect
_GRID = 41  # points along one parameter
_CANDIDATES = 512  # near the chosen params, and as many again anywhere
_NEAR = 0.1  # a standard deviation, as a share of each range


class Sensitivity:
    """Around the `chosen` params. The same results always give the same figures."""

    def __init__(self, space: Space, seeds: Seeds, chosen: Params) -> None:
        self._space = space
        self._seeds = seeds
        self._chosen = chosen
        self._rng = np.random.default_rng(0)
        groups = seeds.groups
        data = dense_gp.Points(groups.x, groups.means, groups.counts, space.categorical)
        typical = recipe.typical_lengthscale(space.categorical, space.dimensions)
        kernels = lengthscales.Posterior(data, typical).draws(self._rng, _FUNCTIONS)
        self._functions = [dense_gp.sample_function(self._rng, data, kernel) for kernel in kernels]

    def shares(self) -> dict[str, np.ndarray]:
        """Each tried parameter's share of the variation: its median, and its 5% and 95% points."""
        names = [name for name in self._space if self._can_judge(name)]
        pairs = spreading.swaps(self._space, names, _PAIRS)
        effects = [spreading.total_effects(function, pairs) for function in self._functions]
        quantiles = np.quantile(effects, _MEDIAN_AND_INTERVAL, axis=0)
        return dict(zip(names, quantiles.T, strict=True))

    def good_values(self, name: str, within: float) -> list[Any]:
        """Those that are surely no more than `within` worse, with the other params as chosen. For
        a number or a level, they are one stretch around the chosen value, in order."""
        space = self._space
        own = self._chosen[name]
        values = self._values_to_try(name)
        centre = space.nearest(space.at(np.full(len(space), 0.5)))  # for what a parent wakes
        points = [space.active(centre | self._chosen | {name: value}) for value in values]
        is_good = np.quantile(self._excess(points), SURE, axis=0) <= within
        is_good &= [space.allows(point) for point in points]
        if not isinstance(space[name], Categorical) and own in values:
            stretch = np.cumsum(~is_good)  # each poor value begins a new one
            is_good &= stretch == stretch[values.index(own)]
        return [value for value, good in zip(values, is_good, strict=True) if good]

    def chance_of_better(self, margin: float) -> float:
        """That some params are better than the chosen ones by more than `margin`."""
        space = self._space
        shape = (_CANDIDATES, len(space))
        near = space.encode([self._chosen], masked=False) + self._rng.normal(0, _NEAR, shape)
        anywhere = space.at(self._rng.random(shape))
        candidates = map(space.decode, np.vstack([near, anywhere]))
        allowed = [params for params in candidates if space.allows(params)]
        least_excess = self._excess(allowed).min(axis=1, initial=0)
        return float(np.mean(least_excess < -margin))

    def _can_judge(self, name: str) -> bool:
        was_tried = any(name in params for params in self._seeds.candidates)
        return was_tried and all(spreading.required(self._space, [name]).values())

    def _values_to_try(self, name: str) -> list[Any]:
        space = self._space
        kind = space[name]
        if isinstance(kind, Categorical | Ordinal):
            return list(kind.choices)
        grid = [space.nearest(space.at(u))[name] for u in np.linspace(0, 1, _GRID)[:, None]]
        return sorted({self._chosen[name], *grid})

    def _excess(self, points: list[Params]) -> np.ndarray:
        """Each function's loss at the points, less that at the chosen params: [functions, m]."""
        x = self._space.encode([self._chosen, *points])
        losses = self._seeds.units.losses(np.array([function(x) for function in self._functions]))
        return losses[:, 1:] - losses[:, :1]
