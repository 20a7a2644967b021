"""The posterior of a dense GP's kernel: its peak, and draws from it. This loads no JAX.

Both follow the gradient, so their cost hardly grows with the number of parameters.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from lazygp_jax.models import dense_gp
from lazygp_jax.models.dense_gp import (
    LEAST_NUGGET,
    LENGTHSCALE_DEVIATION,
    NUGGET_DEVIATION,
    NUGGET_MEDIAN,
    Kernel,
    Points,
)

# A kernel's coordinates, z, are in deviations of their log-normal priors.
_FURTHEST = 8.0  # the priors have no mass beyond

_CLIMBING_STEPS = 20
_CLOSE_ENOUGH = 1e-4  # a relative gain in the log density

_BURN_IN = 20  # trajectories, in which the size of a step is tuned
_LEAPS = 8  # in a trajectory
_FIRST_LEAP = 0.1
_LONGER = 1.2
_SHORTER = 0.5


class Posterior:
    """`typical` holds the medians of the lengthscales' priors."""

    def __init__(self, data: Points, typical: np.ndarray) -> None:
        self._data = data
        self._centre = np.log(np.append(typical, NUGGET_MEDIAN))
        self._width = np.append(np.full(len(typical), LENGTHSCALE_DEVIATION), NUGGET_DEVIATION)

    def kernel(self, z: np.ndarray) -> Kernel:
        values = np.exp(self._centre + self._width * z.clip(-_FURTHEST, _FURTHEST))
        return Kernel(values[:-1], values[-1] + LEAST_NUGGET)

    def log_density(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Up to a constant, with its gradient (Rasmussen and Williams, equation 5.9)."""
        data = self._data
        kernel = self.kernel(z)
        r = dense_gp.distances(data.x, data.x, kernel.scale, data.categorical)
        found = dense_gp.fit(dense_gp.matern(r) + np.diag(kernel.nugget / data.counts), data.y)
        by_covariance = (
            np.outer(found.weights, found.weights) / found.variance - found.inverse
        ) / 2

        by_gap = by_covariance * 5 / 3 * (1 + r) * np.exp(-r)  # times a squared, scaled gap
        u = data.x / kernel.scale
        by_scale = 2 * (by_gap.sum(1) @ u**2 - (by_gap @ u * u).sum(0))
        for i in np.flatnonzero(data.categorical):
            differ = data.x[:, i, None] != data.x[:, i]
            by_scale[i] = by_gap[differ].sum() / kernel.scale[i] ** 2
        by_nugget = np.diag(by_covariance) @ ((kernel.nugget - LEAST_NUGGET) / data.counts)

        gradient = self._width * np.append(by_scale, by_nugget) - z
        return float(found.log_evidence - z @ z / 2), gradient

    def peak(self) -> np.ndarray:
        def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
            density, gradient = self.log_density(z)
            return -density, -gradient

        start = np.zeros(len(self._centre))
        limits = {"maxfun": _CLIMBING_STEPS, "ftol": _CLOSE_ENOUGH}
        return optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=limits).x

    def draws(self, rng: np.random.Generator, count: int) -> list[Kernel]:
        """By Hamiltonian Monte Carlo, from the peak."""
        z = self.peak()
        leap = _FIRST_LEAP
        drawn = []
        for turn in range(_BURN_IN + count):
            end, log_ratio = self._trajectory(z, rng.normal(size=len(z)), leap)
            is_accepted = np.log(rng.random()) < log_ratio
            if is_accepted:
                z = end
            if turn < _BURN_IN:
                leap *= _LONGER if is_accepted else _SHORTER
            else:
                drawn.append(self.kernel(z))
        return drawn

    def _trajectory(
        self, z: np.ndarray, momentum: np.ndarray, leap: float
    ) -> tuple[np.ndarray, float]:
        """Its end, and the logarithm of the chance with which to go there."""
        density, gradient = self.log_density(z)
        at_start = density - momentum @ momentum / 2
        for _ in range(_LEAPS):
            momentum = momentum + leap / 2 * gradient
            z = z + leap * momentum
            density, gradient = self.log_density(z)
            momentum = momentum + leap / 2 * gradient
        return z, density - momentum @ momentum / 2 - at_start


def likeliest(data: Points, typical: np.ndarray) -> Kernel:
    posterior = Posterior(data, typical)
    return posterior.kernel(posterior.peak())
