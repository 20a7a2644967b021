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
from lazygp_jax.runtime.jit import as_key, draw_key_data, quick_jit
from lazygp_jax.search import fronts
from lazygp_jax.search.surrogates.training import TrainingData
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.sampling import Sampler

_DRAWN, _SCREENED = 2048, 256  # so that a region of an eighth still fills the candidates
_WALK = 6  # steps, of which few are taken in a thin region


@quick_jit
def _candidates(key_data: jax.Array, domain: Domain, anchors: jax.Array) -> jax.Array:
    return maximiser.candidates(as_key(key_data), domain, anchors, _DRAWN)


def _best_points(data: TrainingData, n_objectives: int, rng: np.random.Generator) -> np.ndarray:
    outputs = np.nan_to_num(data.outputs, nan=np.inf)
    excess = outputs[:, n_objectives:].max(axis=1, initial=0)
    rows = np.lexsort([outputs[:, 0], excess])
    if n_objectives > 1:
        rows = rows[excess[rows] == excess[rows[0]]]
        rows = rng.permutation(rows[fronts.non_dominated(outputs[rows, :n_objectives])])
    return data.x[np.resize(rows, ANCHORS)]


class ConstrainedSearch:
    def __init__(self, space: Space, domain: Domain) -> None:
        self._sampler, self._domain = Sampler.of(space), domain
        self._constraints, self._pool = self._sampler.constraints, self._sampler.pool

    def _allowed_near(self, anchors: np.ndarray, region: Region, rng: np.random.Generator) -> Any:
        """The anchors and points around them: half allowed as they came, and half repaired."""
        bounds: dict[str, Any] = {"lower": region.lower, "upper": region.upper}
        domain, anchors = self._domain._replace(**bounds), anchors.astype(self._domain.lower.dtype)
        drawn = np.vstack([anchors, _candidates(draw_key_data(rng), domain, anchors)]).astype(float)
        held = self._constraints.hold(drawn)
        broken = drawn[~held][: _SCREENED // 2]
        if self._sampler.is_rare and len(self._pool):  # a repair would only return the pool
            starts = np.vstack([drawn[held][:ANCHORS], rng.choice(self._pool, 2)])
            broken = self._sampler.walk(rng.choice(starts, _SCREENED - _SCREENED // 4), rng, _WALK)
        elif len(self._pool):
            broken = self._constraints.repaired(broken, rng.choice(self._pool, len(broken)))
        points = np.vstack([broken, drawn[held]])[np.arange(_SCREENED) % (len(broken) + held.sum())]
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
        involved, anchors = self._constraints.involved, _best_points(data, n_objectives, rng)
        points = self._allowed_near(anchors, region, rng)
        found = propose(region._replace(points=points, fixed=np.zeros_like(involved)))
        x = np.asarray(found.x, float)
        if (held := self._constraints.hold(x))[0]:
            return found
        peaks = np.vstack([x[:1], x[held]])
        points = self._allowed_near(np.vstack([peaks[:3], anchors])[:ANCHORS], region, rng)
        return propose(region._replace(points=points, fixed=involved))
