"""Stationary covariance functions, between values of a function and between its derivatives."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax.numerics.linalg import matmul

FAMILIES = ("matern52", "matern32", "rbf")
VALUE = -1  # in `along`: this row is a value of the function, not a derivative
_LONG = 512


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kernel:
    """The prior of a GP.

    Attributes:
        lengthscale: one number, or one for each dimension.
        variance: the prior variance of the function.
        noise: the variance of the noise on an observed value.
        mean: the constant prior mean.
        slope_noise: the variance of the noise on an observed derivative.
        categorical: a mask of the dimensions that hold category indices (Hamming distance).
        family: "matern52", "matern32" or "rbf".
    """

    lengthscale: ArrayLike = 1.0
    variance: ArrayLike = 1.0
    noise: ArrayLike = 1e-6
    mean: ArrayLike = 0.0
    slope_noise: ArrayLike = 1e-6
    categorical: ArrayLike | None = None
    family: str = dataclasses.field(default="matern52", metadata={"static": True})

    def replace(self, **changes: Any) -> Kernel:
        return dataclasses.replace(self, **changes)

    def astype(self, dtype: Any) -> Kernel:
        numbers = ("lengthscale", "variance", "noise", "mean", "slope_noise")
        return self.replace(**{name: jnp.asarray(getattr(self, name), dtype) for name in numbers})


def _profile_and_slope(family: str, squared: Array) -> tuple[Array, Array]:
    if family == "rbf":
        decay = jnp.exp(-0.5 * squared)
        return decay, -0.5 * decay
    if family not in FAMILIES:
        raise ValueError(f"No kernel family is called {family!r}; choose from {FAMILIES}.")
    r = jnp.sqrt((5 if family == "matern52" else 3) * squared + 1e-20)
    decay = jnp.exp(-r)
    if family == "matern52":
        return (1 + r + r * r / 3) * decay, -5 / 6 * (1 + r) * decay
    return (1 + r) * decay, -1.5 * decay


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _profile(family: str, squared: Array) -> Array:
    return _profile_and_slope(family, squared)[0]


@_profile.defjvp
def _profile_jvp(family: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Differentiating through the square root cancels catastrophically at distance 0.
    return _profile(family, *primals), _profile_and_slope(family, *primals)[1] * tangents[0]


def squared_distance(kernel: Kernel, a: Array, b: Array) -> Array:
    """Squared distances in lengthscales, [m, n], between the rows of a [m, d] and b [n, d]."""
    d = a.shape[-1]
    weights = jnp.broadcast_to(1 / jnp.square(kernel.lengthscale), (d,)).astype(a.dtype)

    def term(difference: Array, dimensions: int | slice) -> Array:
        if kernel.categorical is None:
            return difference * difference
        hamming = (difference != 0).astype(a.dtype)
        return jnp.where(jnp.asarray(kernel.categorical)[dimensions], hamming, difference**2)

    if len(a) >= _LONG and len(b) <= 16:
        return squared_distance(kernel, b, a).T  # the loop vectorises along b
    if len(b) < _LONG and len(a) * len(b) <= 2**14:  # small enough that compiling matters more
        return matmul(term(a[:, None] - b, slice(None)), weights)
    # Unrolled, this fuses into one vectorised loop with no [m, n, d] array: 3 times as fast.
    columns = jax.lax.optimization_barrier(b.T)
    terms = [term(a[:, i, None] - columns[i], i) * weights[i] for i in range(d)]
    return functools.reduce(jnp.add, terms)


def _differentiate(function: Any, x: Array, along: Array | None, axis: int) -> Array:
    """`function(x)`, with the slices along `axis` that `along` marks replaced by derivatives."""
    if along is None:
        return function(x)
    directions = jax.nn.one_hot(along, x.shape[-1], dtype=x.dtype)
    value, slope = jax.jvp(function, (x,), (directions,))
    return jnp.where(jnp.expand_dims(along == VALUE, 1 - axis), value, slope)


def covariance(
    kernel: Kernel, a: Array, b: Array, along_a: Array | None = None, along_b: Array | None = None
) -> Array:
    """The noise-free prior covariance, [m, n], between the rows of a [m, d] and b [n, d].

    Where `along_a[i]` is a dimension rather than -1, row i stands for the partial derivative along
    that dimension at `a[i]`; `along_b` likewise.
    """

    def between_values(left: Array, right: Array) -> Array:
        return _profile(kernel.family, squared_distance(kernel, left, right)) * kernel.variance

    def row(left: Array) -> Array:
        return _differentiate(functools.partial(between_values, left), b, along_b, axis=1)

    return _differentiate(row, a, along_a, axis=0)


def prior_mean(kernel: Kernel, along: Array | None) -> ArrayLike:
    return kernel.mean if along is None else jnp.where(along == VALUE, kernel.mean, 0)


def nugget(kernel: Kernel, along: Array | None, diagonal: Array, jitter: ArrayLike) -> Array:
    """What is added to the prior variances `diagonal`: the noise, or the jitter if that is more."""
    noise = kernel.noise
    if along is not None:
        noise = jnp.where(along == VALUE, kernel.noise, kernel.slope_noise)
    return jnp.maximum(noise, jitter * diagonal)


def least_jitter(dtype: Any) -> float:
    """The least noise, relative to the prior variance, that the precision can represent safely."""
    return 1e-11 if jnp.finfo(dtype).bits == 64 else 2e-5


def gram(kernel: Kernel, x: Array, along: Array | None, used: Array, jitter: ArrayLike) -> Array:
    """The covariance of noisy observations at x, with the identity in the rows not `used`."""
    prior = covariance(kernel, x, x, along, along)
    diagonal = jnp.full(len(x), kernel.variance, x.dtype) if along is None else jnp.diagonal(prior)
    added = jnp.where(used, nugget(kernel, along, diagonal, jitter), 1)
    eye = jnp.eye(len(x), dtype=bool)
    return jnp.where(used[:, None] & used, prior, 0) + jnp.where(eye, added, 0)
