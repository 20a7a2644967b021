"""What earlier studies say about this one, and how far each is borne out.

Every study's results are turned into normal scores. This study's scores are a weighted sum of what
the earlier ones expect, plus a GP for what is new here. A study's weight is its `trust`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lazygp_jax.models import dense_gp

_KERNELS = 8  # that each earlier study's model averages over

# An earlier study is related, reversed or unrelated.
_SIGNS = np.array([1, -1, 0])
_PRIOR_CHANCES = np.array([0.6, 0.1, 0.3])
_STRENGTHS = np.array([0.4, 0.8, 1.6])  # what its scores may be worth in this study's

# Variances, beside that of the earlier scores, which is 1.
_NEW_VARIANCE = 0.5
_NOISE_VARIANCE = 0.02
_WEIGHT_VARIANCE = 0.1
# The tried points are no fair sample, so the scale of their scores is unknown.
_STRETCHES = np.geomspace(0.1, 2, 9)

Predict = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # means and variances at points


def normal_scores(losses: np.ndarray) -> np.ndarray:
    """From ranks, so that no study's scale matters. NaN is worst."""
    losses = np.where(np.isnan(losses), np.inf, losses)
    ordered = np.sort(losses)
    twice_the_rank = np.searchsorted(ordered, losses) + np.searchsorted(ordered, losses, "right")
    return special.ndtri(twice_the_rank / (2 * len(losses)))


class Source(NamedTuple):
    """A model of one earlier study's scores, over the parameters that it shares with this one."""

    shared: np.ndarray  # a mask of the coordinates
    data: dense_gp.Points
    kernels: list[dense_gp.Kernel]
    fits: list[dense_gp.Fit]
    log_lengthscale: np.ndarray  # for all coordinates


def fit_source(
    rng: np.random.Generator,
    x: np.ndarray,
    scores: np.ndarray,
    shared: np.ndarray,
    typical: np.ndarray,
    categorical: np.ndarray,
) -> Source:
    """`typical` holds the prior's lengthscales."""
    data = dense_gp.Points(x[:, shared], scores, np.ones(len(scores)), categorical[shared])
    kernels = dense_gp.sample_kernels(rng, data, typical[shared], _KERNELS)
    log_lengthscale = np.log(typical)
    log_lengthscale[shared] = np.mean([np.log(kernel.scale) for kernel in kernels], axis=0)
    return Source(shared, data, kernels, [data.fit(kernel) for kernel in kernels], log_lengthscale)


def _scores_of(source: Source, x: np.ndarray) -> np.ndarray:
    means = []
    for kernel, found in zip(source.kernels, source.fits, strict=True):
        data = source.data
        cross = dense_gp.correlation(x[:, source.shared], data.x, kernel.scale, data.categorical)
        means.append(dense_gp.mean(found, cross))
    return np.mean(means, axis=0)


class Sources(NamedTuple):
    each: Sequence[Source]
    typical: np.ndarray
    categorical: np.ndarray


def expected_scores(sources: Sources, x: np.ndarray) -> np.ndarray:
    """What each expects at the points, [studies, m]."""
    return np.array([_scores_of(source, x) for source in sources.each])


def trust(sources: Sources, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The chance that each is related less that of its being reversed, given the scores y at x."""
    evidence = np.zeros((len(sources.each), len(_SIGNS)))
    if len(y) > 1 and np.ptp(y):
        # Half is rough, since no study can tell the order of points that crowd together.
        own = dense_gp.correlation(x, x, sources.typical, sources.categorical) + np.eye(len(y))
        expected = expected_scores(sources, x)[:, None, None]
        residuals = y - np.outer(_SIGNS, _STRENGTHS)[..., None] * expected
        evidence = special.logsumexp(dense_gp.fit(own, residuals).log_evidence, axis=-1)
    return special.softmax(np.log(_PRIOR_CHANCES) + evidence, axis=1) @ _SIGNS


def posterior(sources: Sources, x: np.ndarray, y: np.ndarray, running: np.ndarray) -> Predict:
    """Of this study's scores, with the variance that is left once the running trials end."""
    n = len(y)
    trusts = trust(sources, x, y)
    weights = trusts / max(abs(trusts).sum(), 1)
    log_ratios = [source.log_lengthscale - np.log(sources.typical) for source in sources.each]
    lengthscale = sources.typical * np.exp(abs(weights) @ log_ratios)
    known = np.vstack([x, running])
    scores_at_known = expected_scores(sources, known)

    def covariance(at: np.ndarray, scores: np.ndarray) -> np.ndarray:
        new = dense_gp.correlation(at, known, lengthscale, sources.categorical)
        return _NEW_VARIANCE * new + _WEIGHT_VARIANCE * scores.T @ scores_at_known

    joint = covariance(known, scores_at_known) + _NOISE_VARIANCE * np.eye(len(known))
    residuals = _STRETCHES[:, None] * y - weights @ scores_at_known[:, :n]
    by_stretch = dense_gp.fit(joint[:n, :n], residuals)
    misfit = (by_stretch.weights * residuals).sum(1)
    stretch_chances = dense_gp.shares(max(n - 1, 0) * np.log(_STRETCHES) - 0.5 * misfit)
    with_running = dense_gp.fit(joint, np.zeros(len(known)))._replace(variance=np.ones(()))

    def predict(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = expected_scores(sources, at)
        cross = covariance(at, scores)
        prior_variance = _NEW_VARIANCE + _WEIGHT_VARIANCE * (scores**2).sum(0)
        _, variance = dense_gp.predict(with_running, cross, prior_variance)
        residual = stretch_chances @ dense_gp.mean(by_stretch, cross[:, :n])
        return weights @ scores + residual, variance

    return predict
