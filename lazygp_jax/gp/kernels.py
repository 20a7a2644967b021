"""Covariance functions, between values of a function and between its derivatives."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax.numerics.linalg import matmul

Correlation = Callable[[Array, Array], Array]  # of two points, divided by their lengthscales

VALUE = -1  # in `along`: this row is a value of the function, not a derivative
_MOST_UNROLLED = 64  # dimensions; with derivatives, compiling 300 took over 20 GB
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
        family: "matern52", "matern32", "rbf", or a function of two points [d], already divided by
            their lengthscales, that gives their correlation.
        uncertainty_scale: the extra noise variance of a row, for each unit of its `uncertainty`.
    """

    lengthscale: ArrayLike = 1.0
    variance: ArrayLike = 1.0
    noise: ArrayLike = 1e-6
    mean: ArrayLike = 0.0
    slope_noise: ArrayLike = 1e-6
    categorical: ArrayLike | None = None
    family: str | Correlation = dataclasses.field(default="matern52", metadata={"static": True})
    uncertainty_scale: ArrayLike = 1.0

    def replace(self, **changes: Any) -> Kernel:
        return dataclasses.replace(self, **changes)

    def astype(self, dtype: Any) -> Kernel:
        numbers = ("lengthscale", "variance", "noise", "mean", "slope_noise", "uncertainty_scale")
        return self.replace(**{name: jnp.asarray(getattr(self, name), dtype) for name in numbers})


@dataclasses.dataclass(frozen=True)
class Radial:
    """A correlation that depends on distance alone, so that a whole matrix is one fused loop."""

    value_and_slope: Callable[[Array], tuple[Array, Array]]  # of the squared distance

    def __call__(self, a: Array, b: Array) -> Array:
        return _profile(self, jnp.sum((a - b) ** 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _profile(radial: Radial, squared: Array) -> Array:
    return radial.value_and_slope(squared)[0]


@_profile.defjvp
def _profile_jvp(radial: Radial, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    # Differentiating through the square root cancels catastrophically at distance 0.
    return _profile(radial, *primals), radial.value_and_slope(*primals)[1] * tangents[0]


def _matern52(squared: Array) -> tuple[Array, Array]:
    r = jnp.sqrt(5 * squared + 1e-20)
    decay = jnp.exp(-r)
    return (1 + r + r * r / 3) * decay, -5 / 6 * (1 + r) * decay


def _matern32(squared: Array) -> tuple[Array, Array]:
    r = jnp.sqrt(3 * squared + 1e-20)
    decay = jnp.exp(-r)
    return (1 + r) * decay, -1.5 * decay


def _rbf(squared: Array) -> tuple[Array, Array]:
    decay = jnp.exp(-0.5 * squared)
    return decay, -0.5 * decay


KERNELS = {"matern52": Radial(_matern52), "matern32": Radial(_matern32), "rbf": Radial(_rbf)}
FAMILIES = tuple(KERNELS)


def _correlation(kernel: Kernel) -> Correlation:
    if callable(kernel.family):
        return kernel.family
    if kernel.family not in KERNELS:
        raise ValueError(f"No kernel family is called {kernel.family!r}; choose from {FAMILIES}.")
    return KERNELS[kernel.family]


def _between_points(kernel: Kernel, a: Array, b: Array) -> Array:
    if kernel.categorical is not None:  # any two choices are one unit apart
        a, b = jnp.where(kernel.categorical, a != b, a), jnp.where(kernel.categorical, 0, b)
    a, b = a / kernel.lengthscale, b / kernel.lengthscale
    # A kernel written with a norm has no derivative at distance 0, so that is stepped around.
    nudge = jnp.finfo(a.dtype).eps ** 0.5 * (1 + jax.lax.stop_gradient(jnp.abs(a)))
    found = jnp.asarray(_correlation(kernel)(a + jnp.where(jnp.all(a == b), nudge, 0), b))
    if found.shape:
        raise ValueError(f"A kernel must return one number, not an array of shape {found.shape}.")
    return found.astype(a.dtype)


def _correlations(kernel: Kernel, a: Array, b: Array) -> Array:
    if isinstance(correlation := _correlation(kernel), Radial):
        return _profile(correlation, squared_distance(kernel, a, b))
    pair = functools.partial(_between_points, kernel)
    return jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(a, b)


def prior_variance(kernel: Kernel, x: Array) -> Array:
    """Of the function at x [m, d]. A user's kernel need not be stationary."""
    if isinstance(_correlation(kernel), Radial):
        return jnp.full(len(x), kernel.variance, x.dtype)
    return jax.vmap(functools.partial(_between_points, kernel))(x, x) * kernel.variance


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
    if d > _MOST_UNROLLED:

        def add(total: Array, i: Any) -> tuple[Array, None]:
            return total + term(a[:, i, None] - columns[i], i) * weights[i], None

        return jax.lax.scan(add, jnp.zeros((len(a), len(b)), a.dtype), jnp.arange(d))[0]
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
        return _correlations(kernel, left, right) * kernel.variance

    def row(left: Array) -> Array:
        return _differentiate(functools.partial(between_values, left), b, along_b, axis=1)

    return _differentiate(row, a, along_a, axis=0)


def prior_mean(kernel: Kernel, along: Array | None) -> ArrayLike:
    return kernel.mean if along is None else jnp.where(along == VALUE, kernel.mean, 0)


def nugget(
    kernel: Kernel,
    along: Array | None,
    diagonal: Array,
    jitter: ArrayLike,
    uncertainty: Array | None = None,
) -> Array:
    """What is added to the prior variances `diagonal`: the noise, or the jitter if that is more."""
    noise = kernel.noise
    if along is not None:
        noise = jnp.where(along == VALUE, kernel.noise, kernel.slope_noise)
    if uncertainty is not None:
        noise = noise + uncertainty * kernel.uncertainty_scale
    return jnp.maximum(noise, jitter * diagonal)


def least_jitter(dtype: Any) -> float:
    """The least noise, relative to the prior variance, that the precision can represent safely."""
    return 1e-11 if jnp.finfo(dtype).bits == 64 else 2e-5


def gram(
    kernel: Kernel,
    x: Array,
    along: Array | None,
    used: Array,
    jitter: ArrayLike,
    uncertainty: Array | None = None,
) -> Array:
    """The covariance of noisy observations at x, with the identity in the rows not `used`."""
    prior = covariance(kernel, x, x, along, along)
    diagonal = prior_variance(kernel, x) if along is None else jnp.diagonal(prior)
    added = jnp.where(used, nugget(kernel, along, diagonal, jitter, uncertainty), 1)
    eye = jnp.eye(len(x), dtype=bool)
    return jnp.where(used[:, None] & used, prior, 0) + jnp.where(eye, added, 0)
