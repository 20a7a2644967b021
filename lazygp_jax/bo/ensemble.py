"""Small GPs that average over their kernels, for answers whose uncertainty must be honest.

The search's GP has one fitted kernel, which suits choosing trials but is too sure for error bars.
These are pure functions of NumPy's arrays, for a few hundred points at most.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FLAT = 100.0  # the variance of the constant mean, beside the kernel's 1
_DOUBT = 1.0  # of a log lengthscale about the typical one
_NUGGET = np.log(0.03), 3.0  # the mean and deviation of the log noise
_LEAST_NUGGET = 1e-6  # keeps the inverse stable
_SWEEPS = 20  # of the sampler over all coordinates, before its first draw
_WAVES = 256  # random features in a drawn function


def correlation(
    a: np.ndarray, b: np.ndarray, scale: np.ndarray, categorical: np.ndarray
) -> np.ndarray:
    """Matérn 5/2 between points [m, d] and [n, d]. Any two categories are 1 apart."""
    u, v = (x[:, ~categorical] / scale[~categorical] for x in (a, b))
    squared = np.maximum((u * u).sum(1)[:, None] + (v * v).sum(1) - 2 * u @ v.T, 0)
    for i in np.flatnonzero(categorical):
        squared += (a[:, i, None] != b[:, i]) / scale[i] ** 2
    r = np.sqrt(5 * squared)
    return (1 + r + r * r / 3) * np.exp(-r)


class Fit(NamedTuple):
    """GPs with a constant mean and an unknown scale, along any leading axes."""

    inverse: np.ndarray  # [..., n, n]
    weights: np.ndarray  # [..., n]
    variance: np.ndarray  # the scale, squared
    log_evidence: np.ndarray


def fit(
    covariance: np.ndarray, y: np.ndarray, squares: np.ndarray | float = 0, more: int = 0
) -> Fit:
    """`more` further results, which say nothing but the scale, have this sum of `squares`."""
    covariance = covariance + _FLAT
    inverse, count = np.linalg.inv(covariance), max(y.shape[-1] - 1 + more, 1)
    weights = (inverse @ y[..., None])[..., 0]
    variance = np.maximum(((weights * y).sum(-1) + squares) / count, 1e-30)
    evidence = -0.5 * (np.linalg.slogdet(covariance)[1] + count * np.log(variance))
    return Fit(inverse, weights, variance, evidence)


def mean(found: Fit, cross: np.ndarray) -> np.ndarray:
    """[..., m], from covariances with the data [..., m, n]."""
    return ((cross + _FLAT) @ found.weights[..., None])[..., 0]


def predict(
    found: Fit, cross: np.ndarray, own: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances [..., m], from covariances with the data [..., m, n] and their own."""
    left = own + _FLAT - ((cross + _FLAT) @ found.inverse * (cross + _FLAT)).sum(-1)
    return mean(found, cross), found.variance[..., None] * left.clip(0)


def shares(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


class Kernel(NamedTuple):
    scale: np.ndarray  # a lengthscale for each coordinate
    nugget: float


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # about 0, give or take 1
    counts: np.ndarray  # of the results that each is the mean of
    categorical: np.ndarray

    def fit(self, kernel: Kernel) -> Fit:
        shared = correlation(self.x, self.x, kernel.scale, self.categorical)
        return fit(shared + np.diag(kernel.nugget / self.counts), self.y)


def sample_kernels(
    rng: np.random.Generator, data: Points, typical: np.ndarray, count: int
) -> list[Kernel]:
    """Draws from the kernel's posterior, by Metropolis steps in one coordinate at a time."""
    centre = np.append(np.log(typical), _NUGGET[0])
    width = np.append(np.full(len(typical), _DOUBT), _NUGGET[1])

    def kernel(z: np.ndarray) -> Kernel:
        values = np.exp(centre + width * z)
        return Kernel(values[:-1], values[-1] + _LEAST_NUGGET)

    def density(z: np.ndarray) -> float:
        return float(data.fit(kernel(z)).log_evidence - 0.5 * z @ z)

    z, drawn = np.zeros(len(centre)), []
    now = density(z)
    for _ in range(_SWEEPS + count):
        for step in np.diag(0.7 * rng.normal(size=len(z))):
            if (then := density(z + step)) > now + np.log(rng.random()):
                z, now = z + step, then
        drawn.append(kernel(z))
    return drawn[_SWEEPS:]


def sample_function(
    rng: np.random.Generator, data: Points, kernel: Kernel
) -> Callable[[np.ndarray], np.ndarray]:
    """A draw from the posterior: one from the prior, moved to fit (Wilson et al., 2020)."""
    is_category, scale = data.categorical, kernel.scale
    stretch = np.sqrt(5 / rng.chisquare(5, _WAVES))  # Matérn's spectrum is Student's t
    rates = rng.normal(size=(len(scale), _WAVES)) * stretch / scale[:, None]
    phase, heights = rng.uniform(0, 2 * np.pi, _WAVES), rng.normal(size=_WAVES)
    seed, found = rng.integers(2**32), data.fit(kernel)
    size = np.sqrt(found.variance)

    def prior(x: np.ndarray) -> np.ndarray:
        angles = phase + x[:, ~is_category] @ rates[~is_category]
        for i in np.flatnonzero(is_category):
            for place in np.unique(x[:, i]):  # each category is an axis of its own
                own = np.random.default_rng([seed, i, round(1e6 * (place + 1))]).normal(size=_WAVES)
                angles[x[:, i] == place] += own * stretch / (scale[i] * 2**0.5)
        return size * np.cos(angles) @ heights * (2 / _WAVES) ** 0.5

    noise = size * rng.normal(size=len(data.y)) * np.sqrt(kernel.nugget / data.counts)
    weights = found.inverse @ (data.y - prior(data.x) - noise)
    return lambda x: prior(x) + (correlation(x, data.x, scale, is_category) + _FLAT) @ weights
