"""Draws points that meet a space's constraints, however small a share of the box they are.

A large share is sampled by rejection. A small one is found by subset simulation: a population
walks at random under a bound on its violation, which is lowered until it is zero.
"""

from __future__ import annotations

import numpy as np

from lazygp_jax.space.encoding import Space
from lazygp_jax.space.feasible import Constraints

_POOL = 256
_FIRST_BATCH, _LARGEST_BATCH, _MOST_DRAWS = 2**8, 2**15, 2**17
_SURVIVORS = 0.3  # the share of the population that sets the next bound
_PATIENCE, _MOST_LEVELS = 12, 400  # levels without progress, and in all


class Sampler:
    """Its `pool` of allowed points depends on the space and the box alone. It may be empty."""

    def __init__(self, space: Space, box: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        self.constraints, rng = Constraints(space), np.random.default_rng(0)
        self._lower: np.ndarray = box[0] if box else space.lower
        self._upper: np.ndarray = box[1] if box else space.upper
        self._grain = np.array(
            [axis.step / axis.stretch * bool(axis.levels) for axis in space.axes]
        )
        self.pool = self._by_rejection(rng, _POOL)
        self.is_rare = len(self.pool) < _POOL or self.constraints.has_equalities
        if len(self.pool) < _POOL:
            self.pool = np.vstack([self.pool, self._by_levels(rng)])[:_POOL]

    @staticmethod
    def of(space: Space) -> Sampler:
        """The space's own, which is made once."""
        if "_sampler" not in vars(space):
            vars(space)["_sampler"] = Sampler(space)
        return vars(space)["_sampler"]

    def _uniform(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._lower + rng.random((count, len(self._lower))) * (self._upper - self._lower)

    def _settled(self, x: np.ndarray) -> np.ndarray:
        return self.constraints.settled(x, self._lower, self._upper)

    def _by_rejection(self, rng: np.random.Generator, count: int) -> np.ndarray:
        found, size, tried = self._uniform(rng, 0), _FIRST_BATCH, 0
        while len(found) < count and tried < _MOST_DRAWS:
            x = self._settled(self._uniform(rng, size))
            found, tried = np.vstack([found, x[self.constraints.hold(x)]]), tried + size
            size = min(4 * size, _LARGEST_BATCH)
        return found[:count]

    def _moved(self, x: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Along the difference of two others, which follows a thin region; or in one coordinate;
        or in two, by opposite amounts, which keeps a sum."""
        n, d = x.shape
        kind, scale = rng.integers(4, size=(n, 1)), 10 ** -(2 * rng.random((n, 1)) ** 2)
        along = np.subtract(*others[rng.integers(len(others), size=(2, n))]) * scale
        one, two = np.eye(d)[rng.integers(d, size=(2, n))]
        step = rng.normal(size=(n, 1)) * np.maximum(scale * others.std(axis=0), self._grain)
        redrawn = one * (self._uniform(rng, n) - x)
        moves = [along, one * step, (one - two) * (one * step).sum(1, keepdims=True), redrawn]
        return self._settled(x + np.choose(kind, moves))

    def _by_levels(self, rng: np.random.Generator) -> np.ndarray:
        x = self._settled(self._uniform(rng, _POOL))
        gaps = self.constraints.violations(x)
        units = np.array([np.median(g[g > 0]) if g.any() else 1.0 for g in gaps.T])
        total, bounds = (gaps / units).sum(axis=1), [np.inf] * _PATIENCE
        while len(bounds) < _MOST_LEVELS:
            bound = np.quantile(total, _SURVIVORS, method="lower")
            if bound >= bounds[-_PATIENCE] * (1 - 1e-3):
                break
            bounds.append(bound)
            below = np.flatnonzero(total < bound)
            rows = rng.choice(below if len(below) > 1 else np.flatnonzero(total <= bound), _POOL)
            x, total, bound = x[rows], total[rows], total[rows].max()
            for _ in range(2 * x.shape[1] + 8):
                moved = self._moved(x, x, rng)
                found = (self.constraints.violations(moved) / units).sum(axis=1)
                taken = found <= bound
                x[taken], total[taken] = moved[taken], found[taken]
            if bound == 0:
                break
        return x[total == 0]

    def walk(self, x: np.ndarray, rng: np.random.Generator, steps: int) -> np.ndarray:
        """Allowed points, each a random walk away from its row of x, which must be allowed."""
        for _ in range(steps):
            moved = self._moved(x, self.pool, rng)
            x = np.where(self.constraints.hold(moved)[:, None], moved, x)
        return x

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Up to `count` draws from what is allowed, about uniform."""
        if not self.is_rare:
            return self._by_rejection(rng, count)
        if not len(self.pool):
            return self.pool
        return self.walk(rng.choice(self.pool, count), rng, 2 * len(self._lower) + 8)
