"""How the loss depends on the params at every size, when the best params may move with the size.

All sizes share one landscape f, which slides along a straight line as the log size s grows:

    log(gap + offset) = level(size) + f(x - drift · s, s) + bumps(x, size) + noise

A run's *gap* is its loss less the best at its own size. For a param on a log scale, a straight line
is a power law, and its drift is the exponent. f is a GP: a quadratic bowl plus a Matérn part. Sizes
agree about it less the further apart they are, at a rate that is learned. So if small runs mislead,
the nearest size alone decides. Each size also has narrow bumps of its own, so that a lucky dip at
one size is not carried to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from lazygp_jax.models import dense_gp

UNSEEN = -1  # in place of the index of a size that has no run
_LEVEL_VARIANCE = 100.0  # beside the Matérn part's 1: in effect, each size's level is free
_ROUGHNESS = 3.0  # a size's own bumps are so many times as narrow as the shared ones
_LEAST_NOISE = 1e-5
_ROUNDING = 1e-12  # of a variance, which a fit's wilder guesses make huge
_FURTHEST = 5.0  # deviations from its prior's median, for any number of the kernel
_LARGEST_LOG = 50.0  # whose exponential can still be squared
_LUCK = 2.5  # deviations of the noise
_NUDGE = 1e-4  # for the Hessian, in the same unit


class Points(NamedTuple):
    x: np.ndarray  # [m, d]: the encoded params, without the sizes
    can_move: np.ndarray  # [m, d]: false for a category, and for an inactive parameter
    s: np.ndarray  # [m, scales]: log sizes, from 0 at the smallest
    size: np.ndarray  # [m]: an index among the sizes that have runs, or UNSEEN

    def at(self, rows: np.ndarray | slice) -> Points:
        return Points(*(part[rows] for part in self))


def joined(*parts: Points) -> Points:
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


class Runs(NamedTuple):
    points: Points
    gap: np.ndarray  # in units of a typical gap
    uncertainty: np.ndarray  # above 0 for a stopped run, whose gap is a forecast

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.points.size)


class Kernel(NamedTuple):
    """All that is fitted. Variances are beside the Matérn part's 1."""

    drift: np.ndarray  # [d, scales]
    log_lengthscale: np.ndarray  # [d]
    log_bowl: np.ndarray  # the quadratic part's variance
    log_reach: np.ndarray  # sizes that are this far apart, in s, have a correlation of 1/e
    log_own: np.ndarray  # the variance of the bumps that each size has to itself
    log_noise: np.ndarray
    log_wall_noise: np.ndarray  # more, in proportion to the squared gap: poor runs are erratic
    log_forecast_noise: np.ndarray  # more again, in proportion to a run's uncertainty
    log_offset: np.ndarray  # a large one leaves the gaps linear
    log_offset_ratios: np.ndarray  # [sizes]: a size's best run may be far from its optimum

    def flat(self) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in self])

    def refilled(self, flat: np.ndarray) -> Kernel:
        ends = np.cumsum([np.size(part) for part in self])
        parts = np.split(flat, ends[:-1])
        return Kernel(*(new.reshape(np.shape(old)) for new, old in zip(parts, self, strict=True)))


class Prior(NamedTuple):
    """Each number of the kernel is normal."""

    median: Kernel
    deviation: Kernel
    categorical: np.ndarray


def prior(
    lengthscale: np.ndarray,
    drift_deviation: np.ndarray,
    categorical: np.ndarray,
    span: float,
    n_sizes: int,
) -> Prior:
    """No drift is expected, in either direction. `span` is from the smallest size to the target."""
    medians_and_deviations = {
        "drift": (np.zeros_like(drift_deviation), drift_deviation),
        "log_lengthscale": (np.log(1.5 * lengthscale), 1.0),
        "log_bowl": (np.log(0.45), 1.5),
        "log_reach": (np.log(10 * span), 1.2),
        "log_own": (np.log(0.006), 1.0),
        "log_noise": (np.log(3e-3), 2.0),
        "log_wall_noise": (np.log(3e-3), 2.0),
        "log_forecast_noise": (np.log(0.03), 1.0),
        "log_offset": (np.log(0.5), 1.5),
        "log_offset_ratios": (np.zeros(n_sizes), 0.7),
    }
    median = {name: np.asarray(m) for name, (m, _) in medians_and_deviations.items()}
    deviation = {name: d + 0 * median[name] for name, (_, d) in medians_and_deviations.items()}
    return Prior(Kernel(**median), Kernel(**deviation), categorical)


# The covariance


class _Terms(NamedTuple):
    """The parts of the covariance of two sets of points, which its derivatives reuse."""

    u: np.ndarray  # the first set's numbers, slid and divided by their lengthscales
    v: np.ndarray  # the second's
    covariance: np.ndarray
    bowl: np.ndarray  # its quadratic part
    own: np.ndarray  # its part that each size has to itself
    apart: np.ndarray  # the distance between the sizes, in units of the reach
    by_distance: np.ndarray  # its derivative by the squared distance between u and v
    by_product: np.ndarray  # and by their inner product


def _slid(kernel: Kernel, points: Points, categorical: np.ndarray) -> np.ndarray:
    moved = points.can_move * (points.s @ kernel.drift.T)
    return ~categorical * (points.x - moved - 0.5) / np.exp(kernel.log_lengthscale)


def _size_distances(a: Points, b: Points) -> np.ndarray:
    if a.s.shape[1] == 1:
        return abs(a.s - b.s.T)
    return np.sqrt(sum((p[:, None] - q) ** 2 for p, q in zip(a.s.T, b.s.T, strict=True)))


def _terms(kernel: Kernel, a: Points, b: Points, categorical: np.ndarray) -> _Terms:
    u = _slid(kernel, a, categorical)
    v = _slid(kernel, b, categorical)
    product = u @ v.T
    squared = np.maximum((u * u).sum(1)[:, None] + (v * v).sum(1) - 2 * product, 0)
    for i in np.flatnonzero(categorical):
        squared += (a.x[:, i, None] != b.x[:, i]) * np.exp(-2 * kernel.log_lengthscale[i])
    apart = _size_distances(a, b) / np.exp(kernel.log_reach)
    r = np.sqrt(5 * squared)
    decay = np.exp(-r - apart)
    half_by_product = np.exp(kernel.log_bowl - apart) * (1 + product)
    bowl = half_by_product * (1 + product)
    matern = (1 + r + r * r / 3) * decay
    own_decay = (apart == 0) * np.exp(kernel.log_own - _ROUGHNESS * r)
    own = (1 + _ROUGHNESS * r) * own_decay
    by_distance = -5 / 6 * (1 + r) * decay - 5 / 2 * _ROUGHNESS**2 * own_decay
    return _Terms(u, v, matern + bowl + own, bowl, own, apart, by_distance, 2 * half_by_product)


def _of_levels(a: Points, b: Points) -> np.ndarray:
    return _LEVEL_VARIANCE * ((a.size[:, None] == b.size) & (b.size != UNSEEN))


def _noises(kernel: Kernel, runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return (
        np.full(len(runs.gap), np.exp(kernel.log_noise)),
        np.exp(kernel.log_wall_noise) * runs.gap**2,
        np.exp(kernel.log_forecast_noise) * runs.uncertainty,
    )


def _offsets(kernel: Kernel) -> np.ndarray:
    return np.exp(kernel.log_offset + kernel.log_offset_ratios)


# The posterior


class Posterior(NamedTuple):
    kernel: Kernel
    categorical: np.ndarray
    points: Points
    whitener: np.ndarray  # the inverse of the Cholesky factor of the runs' covariance
    weights: np.ndarray
    centres: np.ndarray  # [sizes]: the mean that was taken from each size's warped gaps
    variance: float  # the Matérn part's
    freedom: int


def _conditioned(kernel: Kernel, runs: Runs, categorical: np.ndarray, own: _Terms) -> Posterior:
    points = runs.points
    warped = np.log(runs.gap + _offsets(kernel)[points.size])
    centres = np.bincount(points.size, warped) / runs.counts
    centred = warped - centres[points.size]
    least = _LEAST_NOISE + _ROUNDING * own.covariance.diagonal()
    noise = np.diag(sum(_noises(kernel, runs)) + least)
    whitener = dense_gp.whitener(own.covariance + _of_levels(points, points) + noise)
    whitened = whitener @ centred
    freedom = max(len(centred) - len(centres), 1)
    variance = max(float(whitened @ whitened) / freedom, 1e-12)
    weights = whitener.T @ whitened
    return Posterior(kernel, categorical, points, whitener, weights, centres, variance, freedom)


def condition(kernel: Kernel, runs: Runs, categorical: np.ndarray) -> Posterior:
    own = _terms(kernel, runs.points, runs.points, categorical)
    return _conditioned(kernel, runs, categorical, own)


def _cross(found: Posterior, at: Points) -> np.ndarray:
    terms = _terms(found.kernel, at, found.points, found.categorical)
    return terms.covariance + _of_levels(at, found.points)


def mean(found: Posterior, at: Points) -> np.ndarray:
    """Of the warped gap. At an UNSEEN size only differences mean anything, as it has no level."""
    return _cross(found, at) @ found.weights


def moments(found: Posterior, at: Points) -> tuple[np.ndarray, np.ndarray]:
    """`mean`, and the variance."""
    cross = _cross(found, at)
    u = _slid(found.kernel, at, found.categorical)
    own = 1 + np.exp(found.kernel.log_bowl) * (1 + (u * u).sum(1)) ** 2
    own += np.exp(found.kernel.log_own)
    own += _LEVEL_VARIANCE * (at.size != UNSEEN)
    explained = ((cross @ found.whitener.T) ** 2).sum(1)
    return cross @ found.weights, found.variance * np.maximum(own - explained, 0)


def _drift_features(found: Posterior, at: Points, terms: _Terms, prior: Prior) -> np.ndarray:
    """How the mean at each point changes with each drift, in that drift's prior deviations."""
    by_distance = terms.by_distance * found.weights
    gradient = 2 * (by_distance.sum(1)[:, None] * terms.u - by_distance @ terms.v)
    gradient += (terms.by_product * found.weights) @ terms.v
    gradient *= at.can_move / np.exp(found.kernel.log_lengthscale)
    # To slide all runs alike changes nothing, so it is measured from their mean size.
    lever = at.s - found.points.s.mean(0)
    features = gradient[:, :, None] * lever[:, None, :] * prior.deviation.drift
    return features.reshape(len(gradient), -1)


class Joint(NamedTuple):
    """A normal belief about many points. `covariance` gives any block of it."""

    posterior: Posterior
    points: Points
    mean: np.ndarray
    explained: np.ndarray  # [points, runs]: its square is what the runs take from the covariance
    by_drift: np.ndarray  # [points, drifts]: its square is what doubt about the drift adds

    def covariance(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        found = self.posterior
        a = self.points.at(rows)
        b = self.points.at(columns)
        own = _terms(found.kernel, a, b, found.categorical).covariance + _of_levels(a, b)
        left = own - self.explained[rows] @ self.explained[columns].T
        return found.variance * (left + self.by_drift[rows] @ self.by_drift[columns].T)

    @property
    def least_noise(self) -> float:
        """The variance of a good run's result."""
        share = np.exp(self.posterior.kernel.log_noise) + _LEAST_NOISE
        return self.posterior.variance * float(share)

    def noises(self, rows: np.ndarray) -> np.ndarray:
        """The variances of results at these points. The best of them at a size is a good run."""
        kernel = self.posterior.kernel
        mean = self.mean[rows]
        s = self.points.s[rows]
        is_same_size = (s[:, None] == s).all(axis=2)
        above_the_best = mean - np.where(is_same_size, mean, np.inf).min(axis=1)
        gap = np.exp(kernel.log_offset) * np.expm1(above_the_best.clip(max=_LARGEST_LOG))
        return self.least_noise + self.posterior.variance * np.exp(kernel.log_wall_noise) * gap**2


def joint(found: Posterior, prior: Prior, at: Points) -> Joint:
    """With the doubt about the drift too, to first order (Rasmussen and Williams, section 2.7)."""
    everything = joined(found.points, at)
    terms = _terms(found.kernel, everything, found.points, found.categorical)
    features = _drift_features(found, everything, terms, prior) / np.sqrt(found.variance)
    n = len(found.weights)
    cross = terms.covariance[n:] + _of_levels(at, found.points)
    explained = cross @ found.whitener.T
    seen = found.whitener @ features[:n]
    precision = np.eye(features.shape[1]) + seen.T @ seen
    by_drift = (features[n:] - explained @ seen) @ dense_gp.whitener(precision).T
    return Joint(found, at, cross @ found.weights, explained, by_drift)


def gaps(found: Posterior, warped: np.ndarray, size: int) -> np.ndarray:
    """Warped gaps at a size that has runs, as gaps."""
    return (
        np.exp(np.minimum(warped + found.centres[size], _LARGEST_LOG))
        - _offsets(found.kernel)[size]
    )


def luckiest_gap(found: Posterior) -> float:
    """The most that a size's best result may owe to noise."""
    deviation = np.sqrt(found.variance * np.exp(found.kernel.log_noise))
    return float(np.exp(found.kernel.log_offset) * np.expm1(_LUCK * deviation))


# Fitting


def negative_log_evidence(
    kernel: Kernel, runs: Runs, categorical: np.ndarray
) -> tuple[float, Kernel]:
    """With its gradient. It is that of the gaps themselves, so offsets can be compared."""
    points = runs.points
    terms = _terms(kernel, points, points, categorical)
    found = _conditioned(kernel, runs, categorical, terms)
    offsets = _offsets(kernel)[points.size]
    counted = 1 - 1 / runs.counts[points.size]  # each size spends one run on its level
    value = 0.5 * found.freedom * np.log(found.variance) - np.log(found.whitener.diagonal()).sum()
    value += counted @ np.log(runs.gap + offsets)

    inverse = found.whitener.T @ found.whitener
    by_covariance = 0.5 * (inverse - np.outer(found.weights, found.weights) / found.variance)
    by_distance = by_covariance * terms.by_distance
    by_u = 4 * (by_distance.sum(1)[:, None] * terms.u - by_distance @ terms.u)
    by_u += 2 * (by_covariance * terms.by_product) @ terms.u
    by_lengthscale = -(by_u * terms.u).sum(0)
    for i in np.flatnonzero(categorical):
        differ = points.x[:, i, None] != points.x[:, i]
        by_lengthscale[i] = -2 * np.exp(-2 * kernel.log_lengthscale[i]) * by_distance[differ].sum()
    by_noise, by_wall_noise, by_forecast_noise = np.array(_noises(kernel, runs)) @ np.diag(
        by_covariance
    )
    mean_weights = np.bincount(points.size, found.weights) / runs.counts
    by_warped = (found.weights - mean_weights[points.size]) / found.variance + counted
    by_offsets = np.bincount(points.size, by_warped * offsets / (runs.gap + offsets))
    gradient = Kernel(
        drift=-(by_u * points.can_move / np.exp(kernel.log_lengthscale)).T @ points.s,
        log_lengthscale=by_lengthscale,
        log_bowl=np.vdot(by_covariance, terms.bowl),
        log_reach=np.vdot(by_covariance, terms.covariance * terms.apart),
        log_own=np.vdot(by_covariance, terms.own),
        log_noise=by_noise,
        log_wall_noise=by_wall_noise,
        log_forecast_noise=by_forecast_noise,
        log_offset=by_offsets.sum(),
        log_offset_ratios=by_offsets,
    )
    return float(value), gradient


def _standardised(kernel: Kernel, prior: Prior) -> np.ndarray:
    deviation = prior.deviation.flat()
    return (kernel.flat() - prior.median.flat()) / np.where(deviation > 0, deviation, np.inf)


def _kernel_at(z: np.ndarray, prior: Prior) -> Kernel:
    return prior.median.refilled(prior.median.flat() + prior.deviation.flat() * z)


def _negative_log_posterior(z: np.ndarray, runs: Runs, prior: Prior) -> tuple[float, np.ndarray]:
    value, gradient = negative_log_evidence(_kernel_at(z, prior), runs, prior.categorical)
    return value + 0.5 * float(z @ z), gradient.flat() * prior.deviation.flat() + z


def fit(runs: Runs, prior: Prior, starts: list[Kernel], evaluations: int) -> Kernel:
    """The most probable kernel that a climb from any of the starts finds."""
    climbs = []
    for start in starts:
        z = _standardised(start, prior).clip(-_FURTHEST, _FURTHEST)
        climb = optimize.minimize(
            _negative_log_posterior,
            z,
            (runs, prior),
            "L-BFGS-B",
            jac=True,
            bounds=optimize.Bounds(-_FURTHEST, _FURTHEST),
            options={"maxfun": evaluations, "ftol": 1e-6},
        )
        climbs.append(climb)
    return _kernel_at(min(climbs, key=lambda climb: climb.fun).x, prior)


def drift_covariance(kernel: Kernel, runs: Runs, prior: Prior) -> np.ndarray:
    """Of the flattened drift, by Laplace's approximation around the fitted kernel."""
    z = _standardised(kernel, prior)
    _, gradient = _negative_log_posterior(z, runs, prior)
    nudged = [_negative_log_posterior(z + step, runs, prior)[1] for step in _NUDGE * np.eye(len(z))]
    hessian = (np.array(nudged) - gradient) / _NUDGE
    precisions, axes = linalg.eigh((hessian + hessian.T) / 2)
    covariance = axes / precisions.clip(1) @ axes.T  # runs are taken never to add to the doubt
    deviation = prior.deviation.drift.ravel()
    return covariance[: len(deviation), : len(deviation)] * np.outer(deviation, deviation)
