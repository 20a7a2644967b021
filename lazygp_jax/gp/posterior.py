"""What a conditioned GP says about new points, and about its own data."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax.gp import factor, kernels
from lazygp_jax.gp.state import State, cross_covariance, init, project
from lazygp_jax.numerics import shapes
from lazygp_jax.numerics.linalg import matmul


@jax.jit
def predict(state: State, x: Array) -> tuple[Array, Array]:
    """The posterior mean and variance [m] of the noise-free function at x [m, d]."""
    shapes.require("x", x, None, state.x.shape[1])
    x = x.astype(state.x.dtype)
    projected, prior = project(state, x), kernels.prior_variance(state.kernel, x)
    mean = matmul(state.whitened, projected) + state.kernel.mean
    rounding = prior * jnp.finfo(state.x.dtype).eps
    return mean, jnp.maximum(prior - jnp.sum(projected**2, axis=0), rounding)


@functools.partial(jax.jit, static_argnames="n_samples")
def sample(key: Array, state: State, x: Array, n_samples: int = 1) -> Array:
    """Joint draws [n_samples, m] of the noise-free function at x [m, d]."""
    x = x.astype(state.x.dtype)
    projected = project(state, x)
    joint = kernels.covariance(state.kernel, x, x) - matmul(projected.T, projected)
    # The covariance of close points is singular, which a Cholesky factorisation would refuse.
    variances, axes = jnp.linalg.eigh(joint)
    draws = jax.random.normal(key, (n_samples, len(x)), x.dtype) * jnp.sqrt(variances.clip(0))
    return state.kernel.mean + matmul(state.whitened, projected) + matmul(draws, axes.T)


@jax.jit
def log_marginal_likelihood(state: State) -> Array:
    """log p(y | x, kernel), read off the factor in O(n)."""
    terms = 0.5 * state.whitened**2 + jnp.log(factor.diagonal(state.factor))
    return -jnp.sum(jnp.where(state.used, terms + 0.5 * math.log(2 * math.pi), 0))


def mean_weights(state: State) -> Array:
    """K⁻¹(y - mean). With these a posterior mean costs O(n) a point rather than O(n²)."""
    return factor.solve_transposed(state.factor, state.whitened)


def mean_from_weights(state: State, weights: Array, x: Array) -> Array:
    return matmul(weights, cross_covariance(state, x)) + state.kernel.mean


def neighbourhood(state: State, centre: Array, neighbours: int) -> State:
    """The GP of the rows nearest `centre`. Its variance is a cheap upper bound, tight nearby."""
    distance = kernels.squared_distance(state.kernel, centre[None], state.x)[0]
    closeness = jnp.where(state.used, -distance, -jnp.inf).astype(jnp.float32)
    nearest = jax.lax.top_k(closeness, neighbours)[1]
    return init(
        state.kernel,
        state.x[nearest],
        state.y[nearest],
        size=jnp.minimum(state.size, neighbours),
        along=None if state.along is None else state.along[nearest],
        uncertainty=None if state.uncertainty is None else state.uncertainty[nearest],
    )
