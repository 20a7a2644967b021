"""Params to choose among. They are drawn at one size, and slide to any other along the drift."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.models import scaling
from lazygp_jax.search.scales.ladder import Ladder, Sizes

_STEP_SIZES = (0.02, 0.4)  # of a range: the least and the greatest, evenly in their logarithm
_RING = (0.1, 0.6)  # the same for a ring's radii, in lengthscales


class Candidates(NamedTuple):
    ladder: Ladder
    drift: np.ndarray
    x: np.ndarray  # [m, d]: the tuned coordinates, at `s`
    s: np.ndarray

    def at(self, sizes: Sizes) -> np.ndarray:
        """As points of the space."""
        moved = self.drift @ (self.ladder.log_sizes(sizes) - self.s)
        return self.ladder.points(self.x + moved, sizes)

    def select(self, rows: np.ndarray) -> Candidates:
        return self._replace(x=self.x[rows])


def _bounds(ladder: Ladder) -> tuple[np.ndarray, np.ndarray]:
    return ladder.space.lower[~ladder.is_size], ladder.space.upper[~ladder.is_size]


def _lengths(rng: np.random.Generator, between: tuple[float, float], count: int) -> np.ndarray:
    least, greatest = np.log(between)
    return np.exp(rng.uniform(least, greatest, (count, 1)))


def of_runs(ladder: Ladder, found: scaling.Posterior, sizes: Sizes) -> Candidates:
    """Every run's params, slid to these sizes."""
    s = ladder.log_sizes(sizes)
    runs = found.points
    x = runs.x + (s - runs.s) @ found.kernel.drift.T
    return Candidates(ladder, found.kernel.drift, x.clip(*_bounds(ladder)), s)


def widened(
    centres: Candidates, rng: np.random.Generator, n_near: int, n_anywhere: int = 0, zoom: float = 1
) -> Candidates:
    """The centres, then steps of all lengths from them in some coordinates, then random params."""
    lower, upper = _bounds(centres.ladder)
    d = len(lower)
    anywhere = rng.uniform(lower, upper, (n_near + n_anywhere, d))
    starts = centres.x[rng.integers(len(centres.x), size=n_near)]
    lengths = zoom * _lengths(rng, _STEP_SIZES, n_near)
    stepped = np.where(
        centres.ladder.categorical,
        anywhere[:n_near],
        starts + lengths * rng.normal(size=(n_near, d)),
    )
    is_changed = rng.random((n_near, d)) < rng.uniform(1 / d, 1, (n_near, 1))
    near = np.where(is_changed, stepped, starts).clip(lower, upper)
    return centres._replace(x=np.vstack([centres.x, near, anywhere[n_near:]]))


def with_a_ring(
    given: Candidates, rng: np.random.Generator, count: int, lengthscale: np.ndarray
) -> Candidates:
    """The given params, and then steps in all directions from the first."""
    directions = rng.normal(size=(count, len(lengthscale)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = _lengths(rng, _RING, count)
    steps = directions * radii * lengthscale.clip(max=1) * ~given.ladder.categorical
    return given._replace(x=np.vstack([given.x, given.x[0] + steps]))
