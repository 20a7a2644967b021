"""Acquisition functions of a posterior mean and variance. The objective is minimised."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_SMALL_GAIN = 1e-2  # in deviations of the results; below it, a logarithm gives way to a line
_TAIL = 4.0  # from here on the continued fraction below is good to 1e-11


def _log_cdf_and_log_gain(z: Array) -> tuple[Array, Array]:
    """log Φ(z) and log(φ(z) + zΦ(z)), finite far into the tail where both underflow."""
    near, far = jnp.maximum(z, -_TAIL), jnp.maximum(-z, _TAIL)
    cdf = 0.5 * jax.lax.erfc(-near / math.sqrt(2))
    gain = jnp.exp(-0.5 * near**2 - _LOG_ROOT_TWO_PI) + near * cdf
    # Laplace: Φ(-t) / φ(t) = 1 / (t + r), with r = 1 / (t + 2 / (t + 3 / ...)).
    depth = 16
    rest = 2 / (far + jnp.sqrt(far**2 + 4 * depth + 2)) * (depth + 1)
    for k in range(depth, 0, -1):
        rest = k / (far + rest)
    tail_cdf = -0.5 * far**2 - _LOG_ROOT_TWO_PI - jnp.log(far + rest)
    in_tail = z < -_TAIL
    return (
        jnp.where(in_tail, tail_cdf, jnp.log(cdf)),
        jnp.where(in_tail, tail_cdf + jnp.log(rest), jnp.log(gain)),
    )


@jax.custom_jvp
def _log_gain(z: Array) -> Array:
    return _log_cdf_and_log_gain(z)[1]


@_log_gain.defjvp
def _log_gain_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    log_cdf, log_gain = _log_cdf_and_log_gain(*primals)
    return log_gain, jnp.exp(log_cdf - log_gain) * tangents[0]


def log_expected_improvement(
    mean: Array, variance: Array, best: ArrayLike, xi: ArrayLike = 0.0
) -> Array:
    """log E[max(best - xi - f, 0)], which keeps a gradient where the expectation underflows."""
    deviation = jnp.sqrt(jnp.maximum(variance, 1e-30))
    return jnp.log(deviation) + _log_gain((jnp.subtract(best, xi) - mean) / deviation)


def log_probability_of_improvement(
    mean: Array, variance: Array, best: ArrayLike, xi: ArrayLike = 0.0
) -> Array:
    """log P(f < best - xi)."""
    deviation = jnp.sqrt(jnp.maximum(variance, 1e-30))
    return _log_cdf_and_log_gain((jnp.subtract(best, xi) - mean) / deviation)[0]


def upper_confidence_bound(mean: Array, variance: Array, beta: ArrayLike = 2.0) -> Array:
    """The upper bound on -f that lies `beta` deviations out."""
    return beta * jnp.sqrt(variance) - mean


def _confidence_bound(mean: Array, variance: Array, best: ArrayLike, beta: ArrayLike) -> Array:
    return upper_confidence_bound(mean, variance, beta)


# Each is a function of the mean, the variance and the best, with the names of its settings.
ACQUISITIONS: dict[str, tuple[Callable[..., Array], tuple[str, ...]]] = {
    "ei": (log_expected_improvement, ("xi",)),
    "pi": (log_probability_of_improvement, ("xi",)),
    "ucb": (_confidence_bound, ("beta",)),
}


def log_utility(acquisition: Partial, best: Array, margin: ArrayLike) -> Callable[..., Array]:
    """The acquisition as the logarithm of a gain, to which log probabilities can be added.

    EI and PI are that already. Any other score is measured from its value for a certain tie with
    the best, in units of its spread over typical posteriors, so its own scale does not matter.
    """
    if acquisition.func in (log_expected_improvement, log_probability_of_improvement):
        return lambda mean, variance: acquisition(mean, variance, best - margin)

    def score(mean: Array, variance: Array) -> Array:
        found = jnp.asarray(acquisition(mean, variance, best), mean.dtype)
        if found.shape != mean.shape:
            raise ValueError(
                "An acquisition must return a score for each entry of `mean`, not an array of "
                f"shape {found.shape}."
            )
        return found

    offsets, deviations = jnp.array([[0, -1, 0, -1], [_SMALL_GAIN, _SMALL_GAIN, 1, 1]], best.dtype)
    typical = score(best + offsets, deviations**2)
    typical = jnp.where(jnp.isfinite(typical), typical, 0)
    unit = _SMALL_GAIN * jnp.where(typical.std() > 0, typical.std(), 1)
    return lambda mean, variance: jnp.arcsinh((score(mean, variance) - typical[0]) / unit)


def bound(acquisition: str | Callable[..., Array], **settings: ArrayLike) -> Partial:
    """A name's function, or the user's own, as a pytree that holds the settings that it takes."""
    if callable(acquisition):
        return Partial(acquisition)
    if acquisition not in ACQUISITIONS:
        raise ValueError(
            f"No acquisition is called {acquisition!r}; choose from {list(ACQUISITIONS)}."
        )
    function, names = ACQUISITIONS[acquisition]
    return Partial(function, **{name: settings[name] for name in names})
