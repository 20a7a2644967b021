"""Maximises the acquisition over the points that meet the constraints on the params."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lazygp_jax.acquisition import maximiser
from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.acquisition.maximiser import Maxima
from lazygp_jax.bo.proposal import ANCHORS, Region
from lazygp_jax.core import ranking
from lazygp_jax.runtime.jit import as_key, draw_key_data, quick_jit
from lazygp_jax.search.surrogates.training import TrainingData
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.sampling import Sampler

_CANDIDATES = 256
_DRAWN = 8 * _CANDIDATES  # so that a region of an eighth still fills the candidates
_WALKERS = 3 * _CANDIDATES // 4
_WALK_STEPS = 6  # of which few are taken in a thin region
_FAR_STARTS = 2  # of walks, besides the anchors
_PEAKS = 3  # that the second search looks around


@quick_jit
def _candidates(key_data: jax.Array, domain: Domain, anchors: jax.Array) -> jax.Array:
    return maximiser.candidates(as_key(key_data), domain, anchors, _DRAWN)


def _best_points(data: TrainingData, n_objectives: int, rng: np.random.Generator) -> np.ndarray:
    outputs = np.nan_to_num(data.outputs, nan=np.inf)
    violations = ranking.violation(outputs[:, n_objectives:])
    rows = ranking.order(outputs[:, 0], violations)
    if n_objectives > 1:
        rows = rows[violations[rows] == violations[rows[0]]]
        rows = rng.permutation(rows[ranking.non_dominated(outputs[rows, :n_objectives])])
    return data.x[np.resize(rows, ANCHORS)]


class ConstrainedSearch:
    def __init__(self, space: Space, domain: Domain) -> None:
        self._domain = domain
        self._sampler = Sampler.of(space)
        self._constraints = self._sampler.constraints
        self._pool = self._sampler.pool

    def _allowed_near(self, anchors: np.ndarray, region: Region, rng: np.random.Generator) -> Any:
        """The anchors and points around them: half allowed as they came, and half repaired."""
        bounds: dict[str, Any] = {"lower": region.lower, "upper": region.upper}
        domain = self._domain._replace(**bounds)
        anchors = anchors.astype(self._domain.lower.dtype)
        drawn = np.vstack([anchors, _candidates(draw_key_data(rng), domain, anchors)]).astype(float)
        is_allowed = self._constraints.hold(drawn)
        moved = drawn[~is_allowed][: _CANDIDATES // 2]
        if self._sampler.is_rare and len(self._pool):  # a repair would only return the pool
            starts = np.vstack([drawn[is_allowed][:ANCHORS], rng.choice(self._pool, _FAR_STARTS)])
            moved = self._sampler.walk(rng.choice(starts, _WALKERS), rng, _WALK_STEPS)
        elif len(self._pool):
            moved = self._constraints.repaired(moved, rng.choice(self._pool, len(moved)))
        points = np.vstack([moved, drawn[is_allowed]])
        points = points[np.arange(_CANDIDATES) % len(points)]
        return domain.snap(rng.permutation(points)).astype(anchors.dtype)

    def maximize(
        self,
        propose: Callable[[Region], Maxima],
        region: Region,
        data: TrainingData,
        n_objectives: int,
        rng: np.random.Generator,
    ) -> Maxima:
        """Climb freely from allowed points. If that ends outside, search the boundary there."""
        involved = self._constraints.involved
        anchors = _best_points(data, n_objectives, rng)
        points = self._allowed_near(anchors, region, rng)
        found = propose(region._replace(points=points, fixed=np.zeros_like(involved)))
        x = np.asarray(found.x, float)
        is_allowed = self._constraints.hold(x)
        if is_allowed[0]:
            return found
        peaks = np.vstack([x[:1], x[is_allowed]])[:_PEAKS]
        points = self._allowed_near(np.vstack([peaks, anchors])[:ANCHORS], region, rng)
        return propose(region._replace(points=points, fixed=involved))
