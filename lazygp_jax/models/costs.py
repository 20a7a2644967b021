"""What a run of full length will cost, from the runs so far.

The log cost is linear in the log sizes, which is a power law, and each size may stray from that
line. What the params add is a GP, whose variance is learned: often it is none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.models import dense_gp

_EXPONENT = 1.5  # in the prior: a cost goes with the data, or with the square of a width
_EXPONENT_DEVIATION = 0.5
_SIZE_DEVIATION = 0.1  # from the power law
_LEVEL_VARIANCE = 25.0
_PARAM_DEVIATIONS = np.array([0.003, 0.03, 0.1, 0.3, 1.0])  # all equally likely
_NOISE_SHARES = (0.003, 0.3)  # of that variance: a count has next to none, and a clock has some


class Points(NamedTuple):
    x: np.ndarray  # [m, d]: the encoded params, without the sizes
    s: np.ndarray  # [m, scales]: the log sizes


class Model(NamedTuple):
    """One GP for each guess at the variances."""

    points: Points
    lengthscale: np.ndarray
    categorical: np.ndarray
    variances: np.ndarray  # [guesses]: of the params' part
    noises: np.ndarray
    chances: np.ndarray
    whiteners: np.ndarray  # [guesses, n, n]
    whitened: np.ndarray  # [guesses, n]
    level: float


def _of_sizes(a: Points, b: Points) -> np.ndarray:
    is_same = (a.s[:, None] == b.s).all(axis=2)
    return _LEVEL_VARIANCE + _EXPONENT_DEVIATION**2 * a.s @ b.s.T + _SIZE_DEVIATION**2 * is_same


def _trend(points: Points) -> np.ndarray:
    return _EXPONENT * points.s.sum(axis=1)


def fit(
    points: Points, costs: np.ndarray, lengthscale: np.ndarray, categorical: np.ndarray
) -> Model:
    residuals = np.log(costs) - _trend(points)
    level = float(residuals.mean())
    variances = np.repeat(_PARAM_DEVIATIONS**2, len(_NOISE_SHARES))
    noises = variances * np.tile(_NOISE_SHARES, len(_PARAM_DEVIATIONS))
    of_sizes = _of_sizes(points, points)
    of_params = dense_gp.correlation(points.x, points.x, lengthscale, categorical)
    whiteners = np.array(
        [
            dense_gp.whitener(of_sizes + variance * of_params + noise * np.eye(len(costs)))
            for variance, noise in zip(variances, noises, strict=True)
        ]
    )
    whitened = whiteners @ (residuals - level)
    log_determinants = np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(1)
    chances = dense_gp.shares(log_determinants - 0.5 * (whitened**2).sum(1))
    return Model(
        points, lengthscale, categorical, variances, noises, chances, whiteners, whitened, level
    )


def predict(model: Model, at: Points) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation of the log cost."""
    of_params = dense_gp.correlation(at.x, model.points.x, model.lengthscale, model.categorical)
    cross = _of_sizes(at, model.points) + model.variances[:, None, None] * of_params
    explained = cross @ model.whiteners.transpose(0, 2, 1)
    means = (explained @ model.whitened[..., None])[..., 0]
    own = _LEVEL_VARIANCE + _EXPONENT_DEVIATION**2 * (at.s**2).sum(1) + _SIZE_DEVIATION**2
    variances = own + (model.variances + model.noises)[:, None] - (explained**2).sum(2)
    mean = model.chances @ means
    variance = model.chances @ (variances.clip(0) + (means - mean) ** 2)
    return mean + model.level + _trend(at), np.sqrt(variance)
