"""The small dense GP under every model in this package, for a few hundred points at most.

The search's lazy GP has one fitted kernel, which suits choosing trials but is too sure for error
bars. This one is cheap enough to average over kernels.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lazygp_jax.numerics.arrays import AnyArray, namespace

_LEVEL_VARIANCE = 100.0  # of the constant mean, beside the kernel's 1: in effect it is flat
_LEAST_VARIANCE = 1e-30

# The priors of a sampled kernel are log-normal.
LENGTHSCALE_DEVIATION = 1.0
NUGGET_MEDIAN = 0.03
NUGGET_DEVIATION = 3.0
LEAST_NUGGET = 1e-6  # keeps the inverse stable
_BURN_IN = 20  # sweeps of the sampler over all coordinates, before its first draw
_PROPOSAL_DEVIATION = 0.7  # of a Metropolis step, in deviations of the prior
_FEATURES = 256  # random Fourier features in a drawn function
_SPECTRUM_FREEDOM = 5  # Matérn 5/2's spectrum is Student's t with so many degrees of freedom


def distances(
    a: np.ndarray, b: np.ndarray, scale: np.ndarray, categorical: np.ndarray
) -> np.ndarray:
    """Between points [m, d] and [n, d], as `matern` takes them. Any two categories are 1 apart."""
    u = a[:, ~categorical] / scale[~categorical]
    v = b[:, ~categorical] / scale[~categorical]
    squared = np.maximum((u * u).sum(1)[:, None] + (v * v).sum(1) - 2 * u @ v.T, 0)
    for i in np.flatnonzero(categorical):
        squared += (a[:, i, None] != b[:, i]) / scale[i] ** 2
    return np.sqrt(5 * squared)


def matern(r: np.ndarray) -> np.ndarray:
    return (1 + r + r * r / 3) * np.exp(-r)


def correlation(
    a: np.ndarray, b: np.ndarray, scale: np.ndarray, categorical: np.ndarray
) -> np.ndarray:
    """Matérn 5/2 between points [m, d] and [n, d]."""
    return matern(distances(a, b, scale, categorical))


def _explained(inverse: AnyArray, cross: AnyArray) -> AnyArray:
    """The variance that the data take from points with these covariances to them [..., m, n]."""
    return (cross @ inverse * cross).sum(-1)


def whitener(covariance: np.ndarray) -> np.ndarray:
    """The inverse of its Cholesky factor, by which variances keep more of their digits."""
    from scipy.linalg import lapack

    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0]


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
    covariance = covariance + _LEVEL_VARIANCE
    inverse = np.linalg.inv(covariance)
    weights = (inverse @ y[..., None])[..., 0]
    freedom = max(y.shape[-1] - 1 + more, 1)
    variance = np.maximum(((weights * y).sum(-1) + squares) / freedom, _LEAST_VARIANCE)
    log_evidence = -0.5 * (np.linalg.slogdet(covariance)[1] + freedom * np.log(variance))
    return Fit(inverse, weights, variance, log_evidence)


def mean(found: Fit, cross: np.ndarray) -> np.ndarray:
    """[..., m], from covariances with the data [..., m, n]."""
    return ((cross + _LEVEL_VARIANCE) @ found.weights[..., None])[..., 0]


def predict(
    found: Fit, cross: np.ndarray, own: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances [..., m], from covariances with the data [..., m, n] and their own."""
    left = own + _LEVEL_VARIANCE - _explained(found.inverse, cross + _LEVEL_VARIANCE)
    return mean(found, cross), found.variance[..., None] * left.clip(0)


class SlopedFit(NamedTuple):
    """GPs that share a covariance, one for each column. Each has a mean that is proportional to a
    feature of its own (Rasmussen and Williams, section 2.7)."""

    inverse: AnyArray  # [n, n]
    solved_feature: AnyArray  # [n, columns]
    weights: AnyArray  # [n, columns]
    slope: AnyArray  # [columns]
    slope_variance: AnyArray


def fit_sloped(
    covariance: AnyArray, feature: AnyArray, y: AnyArray, slope_deviation: float
) -> SlopedFit:
    """`feature` and `y` are [n, columns]. The prior of each slope is normal, around 0."""
    inverse = namespace(covariance, feature, y).linalg.inv(covariance)
    solved_feature = inverse @ feature
    slope_variance = 1 / ((feature * solved_feature).sum(0) + slope_deviation**-2)
    slope = slope_variance * (solved_feature * y).sum(0)
    weights = inverse @ y - solved_feature * slope
    return SlopedFit(inverse, solved_feature, weights, slope, slope_variance)


def predict_sloped(
    found: SlopedFit, cross: AnyArray, feature: AnyArray, column: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Means and variances [m] of points whose prior variance is 1, each in its own column."""
    means = found.slope[column] * feature + (cross * found.weights.T[column]).sum(1)
    leverage = feature - (cross * found.solved_feature.T[column]).sum(1)
    unexplained = 1 - _explained(found.inverse, cross)
    return means, unexplained + leverage**2 * found.slope_variance[column]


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
    centre = np.append(np.log(typical), np.log(NUGGET_MEDIAN))
    width = np.append(np.full(len(typical), LENGTHSCALE_DEVIATION), NUGGET_DEVIATION)

    def kernel(z: np.ndarray) -> Kernel:
        values = np.exp(centre + width * z)
        return Kernel(values[:-1], values[-1] + LEAST_NUGGET)

    def log_density(z: np.ndarray) -> float:
        return float(data.fit(kernel(z)).log_evidence - 0.5 * z @ z)

    z = np.zeros(len(centre))
    present = log_density(z)
    drawn = []
    for _ in range(_BURN_IN + count):
        for step in np.diag(_PROPOSAL_DEVIATION * rng.normal(size=len(z))):
            proposed = log_density(z + step)
            if proposed > present + np.log(rng.random()):
                z = z + step
                present = proposed
        drawn.append(kernel(z))
    return drawn[_BURN_IN:]


def _sample_prior(
    rng: np.random.Generator, scale: np.ndarray, categorical: np.ndarray, size: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    stretch = np.sqrt(_SPECTRUM_FREEDOM / rng.chisquare(_SPECTRUM_FREEDOM, _FEATURES))
    frequencies = rng.normal(size=(len(scale), _FEATURES)) * stretch / scale[:, None]
    phases = rng.uniform(0, 2 * np.pi, _FEATURES)
    heights = rng.normal(size=_FEATURES)
    seed = rng.integers(2**32)

    def prior(x: np.ndarray) -> np.ndarray:
        angles = phases + x[:, ~categorical] @ frequencies[~categorical]
        for i in np.flatnonzero(categorical):
            for place in np.unique(x[:, i]):  # each category is an axis of its own
                stream = np.random.default_rng([seed, i, round(1e6 * (place + 1))])
                own = stream.normal(size=_FEATURES)
                angles[x[:, i] == place] += own * stretch / (scale[i] * 2**0.5)
        waves = np.cos(angles.astype(np.float32))  # many times faster, and ample for a draw
        return size * (waves @ heights) * (2 / _FEATURES) ** 0.5

    return prior


def sample_function(
    rng: np.random.Generator, data: Points, kernel: Kernel
) -> Callable[[np.ndarray], np.ndarray]:
    """A draw from the posterior: one from the prior, moved to fit (Wilson et al., 2020)."""
    found = data.fit(kernel)
    size = np.sqrt(found.variance)
    prior = _sample_prior(rng, kernel.scale, data.categorical, size)
    noise = size * rng.normal(size=len(data.y)) * np.sqrt(kernel.nugget / data.counts)
    weights = found.inverse @ (data.y - prior(data.x) - noise)

    def posterior(x: np.ndarray) -> np.ndarray:
        cross = correlation(x, data.x, kernel.scale, data.categorical)
        return prior(x) + (cross + _LEVEL_VARIANCE) @ weights

    return posterior
