"""How far below the best result a function may go, as the results themselves suggest.

A loss is mostly steep where it is poor, and flat where it is good. A GP on the plain losses takes
the steepness for the rule, and finds deep holes wherever it has no result. A logarithm evens that
out, and gives the function a floor. This loads no JAX.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.models import lengthscales
from lazygp_jax.models.dense_gp import Points

_DEPTHS = (0.03, 0.1, 0.3, 1.0, 3.0, 30.0)  # in the points' units; the last is as good as no floor


class Floor(NamedTuple):
    """It lies `depth` below the best result. The GP models the log of the height above it."""

    best: float
    worst: float
    depth: float

    def warped(self, y: np.ndarray | float) -> np.ndarray:
        return np.log1p((y - self.best) / self.depth)

    def unwarped(self, z: np.ndarray) -> np.ndarray:
        """Past the worst result it goes straight on, or a guess would grow exponentially."""
        top = self.warped(self.worst)
        beyond = np.exp(top) * np.maximum(z - top, 0)
        return self.best + self.depth * (np.expm1(np.minimum(z, top)) + beyond)


def likeliest(data: Points, typical: np.ndarray) -> Floor:
    """The one that best explains the points. `typical` is as for `lengthscales.Posterior`."""

    def log_evidence(floor: Floor) -> float:
        z = floor.warped(data.y)
        posterior = lengthscales.Posterior(data._replace(y=z), typical)
        of_the_warped, _ = posterior.log_density(posterior.peak())
        # The best result places the floor, so it is no evidence, and the warp's slope there is out.
        log_slopes = -z.sum() - (len(z) - 1) * np.log(floor.depth)
        return of_the_warped + log_slopes

    floors = [Floor(data.y.min(), data.y.max(), depth) for depth in _DEPTHS]
    return max(floors, key=log_evidence)
