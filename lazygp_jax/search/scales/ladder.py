"""A space's sizes, and its coordinates as `models/scaling.py` takes them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.models import scaling
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.feasible import Constraints
from lazygp_jax.space.parameters import Scale

_EXPONENT_DEVIATION = 0.5  # in the prior, for a parameter on a log scale
_SHIFT_DEVIATION = 0.07  # of its range for each factor of e in size, for any other number
_SAME_SIZE = 1e-9  # in log sizes

Sizes = dict[str, float]


class Ladder:
    """A *point* has a coordinate for every parameter of the space, the sizes too."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.scales = {name: kind for name, kind in space.items() if isinstance(kind, Scale)}
        self.is_size = np.array([name in self.scales for name in space])
        self.tuned = [name for name in space if name not in self.scales]
        self.categorical = space.categorical[~self.is_size]
        self.target: Sizes = {name: kind.target for name, kind in self.scales.items()}
        self._least = np.log([kind.sizes[0] for kind in self.scales.values()])

    @functools.cached_property
    def runnable(self) -> list[Sizes]:
        """The combinations of sizes that the constraints among them allow, from the smallest."""
        ties = [each for each in self.space.constraints if each.names <= self.scales.keys()]
        combinations = itertools.product(*(kind.sizes for kind in self.scales.values()))
        named = (dict(zip(self.scales, sizes, strict=True)) for sizes in combinations)
        allowed = [sizes for sizes in named if all(tie.holds(sizes) for tie in ties)]
        return sorted(allowed, key=lambda sizes: math.prod(sizes.values()))

    @functools.cached_property
    def _constraints(self) -> Constraints:
        return Constraints(self.space)

    def allows(self, params: Params) -> bool:
        """`Space.allows`, but for the constraints that say which sizes may be run."""
        return all(
            each.holds(params)
            for each in self.space.constraints
            if each.names <= params.keys() and not each.names <= self.scales.keys()
        )

    def has(self, params: Params) -> bool:
        """`allows`, and False for params that a change of the space has left outside."""
        tuned = {name: value for name, value in params.items() if name not in self.scales}
        try:
            self.space.accept(tuned, partial=True)
        except ValueError:
            return False
        return self.allows(params)

    def are_allowed(self, points: np.ndarray) -> np.ndarray:
        """For points at sizes that may be run."""
        if not self.space.constraints:
            return np.ones(len(points), bool)
        return self._constraints.hold(points)

    def log_sizes(self, sizes: Mapping[str, float]) -> np.ndarray:
        return np.log([float(sizes[name]) for name in self.scales]) - self._least

    def sizes_at(self, s: np.ndarray) -> Sizes:
        """The reverse of `log_sizes`, which gives a listed size or a whole number exactly."""
        sizes = {}
        for (name, kind), size in zip(self.scales.items(), np.exp(s + self._least), strict=True):
            exact = [*kind.sizes, kind.target, round(size)]
            sizes[name] = next((e for e in exact if math.isclose(e, size, rel_tol=1e-7)), size)
        return sizes

    def log_sizes_of(self, points: np.ndarray) -> np.ndarray:
        columns = zip(self.scales.values(), points[:, self.is_size].T, strict=True)
        logs = [kind.log_size_at(u * kind.count - 0.5) for kind, u in columns]
        exact = np.column_stack(logs) - self._least
        return np.round(exact / _SAME_SIZE) * _SAME_SIZE

    def points(self, x: np.ndarray, sizes: Mapping[str, float]) -> np.ndarray:
        """The nearest points to the tuned coordinates x [m, d] at these sizes."""
        space = self.space
        points = np.repeat(space.encode([dict(sizes)], masked=False), len(x), axis=0)
        of_sizes = points[:, self.is_size]
        points[:, ~self.is_size] = x
        points = self._constraints.settled(points, space.lower, space.upper)
        points[:, self.is_size] = of_sizes
        return points

    def params(self, point: np.ndarray, sizes: Mapping[str, float]) -> Params:
        return self.space.active(self.space.nearest(point) | dict(sizes))

    def for_the_model(self, points: np.ndarray, seen: np.ndarray) -> scaling.Points:
        """`seen` holds the log sizes that have runs."""
        conditions = self.space.conditions
        masked = conditions.masked(points) if conditions else points
        can_move = (self.space.is_active(points) & ~self.space.categorical)[:, ~self.is_size]
        s = self.log_sizes_of(points)
        matches = (s[:, None] == seen).all(axis=2)
        size = np.where(matches.any(axis=1), matches.argmax(axis=1), scaling.UNSEEN)
        return scaling.Points(masked[:, ~self.is_size], can_move, s, size)

    @functools.cached_property
    def drift_units(self) -> np.ndarray:
        """[d]: times a drift, it gives an exponent, or off a log scale the change in the value."""
        units = self.space.stretch * np.where(self.space.in_decades, math.log(10), 1)
        return units[~self.is_size]

    def prior(self, n_sizes: int) -> scaling.Prior:
        is_log = self.space.in_decades[~self.is_size]
        deviation = np.where(is_log, _EXPONENT_DEVIATION / self.drift_units, _SHIFT_DEVIATION)
        deviation = np.outer(deviation * ~self.categorical, np.ones(len(self.scales)))
        furthest = {name: max(kind.target, kind.sizes[-1]) for name, kind in self.scales.items()}
        span = max(float(np.linalg.norm(self.log_sizes(furthest))), 1.0)
        dimensions = max(self.space.dimensions - len(self.scales), 1)
        lengthscale = recipe.typical_lengthscale(self.categorical, dimensions)
        return scaling.prior(lengthscale, deviation, self.categorical, span, n_sizes)
