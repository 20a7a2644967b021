"""A GP conditioned on data: built once in O(n³), then extended in O(n²) a point."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax.gp import factor, kernels
from lazygp_jax.gp.kernels import VALUE, Kernel
from lazygp_jax.numerics import shapes
from lazygp_jax.numerics.linalg import cholesky, matmul


class State(NamedTuple):
    """Arrays have a fixed capacity, so that growing does not recompile; `size` rows are in use."""

    kernel: Kernel
    x: Array
    along: Array | None  # the dimension that a row is a derivative along, or -1 for a value
    y: Array
    whitened: Array  # L⁻¹(y - mean), and 0 in the rows that are not in use
    factor: factor.Factor
    size: Array
    jitter: Array  # the least noise, relative to the prior variance, that let K be factorised
    uncertainty: Array | None = None  # each row's extra noise, in `kernel.uncertainty_scale`s

    @property
    def capacity(self) -> int:
        return self.x.shape[-2]

    @property
    def used(self) -> Array:
        return jnp.arange(self.capacity) < self.size


def cholesky_with_jitter(
    kernel: Kernel, x: Array, along: Array | None, used: Array, uncertainty: Array | None = None
) -> tuple:
    """The factor of the noisy covariance and its jitter, raised tenfold until no NaN comes back."""

    def attempt(carry: tuple) -> tuple:
        # The barrier keeps XLA from saving a copy of the covariance for the next attempt.
        points, counted, jitter = jax.lax.optimization_barrier((x, used, 10 * carry[1]))
        matrix = kernels.gram(kernel, points, along, counted, jitter, uncertainty)
        # LAPACK goes by columns, so each of these transposes spares a copy.
        return cholesky(matrix.T).T, jitter

    def failed(carry: tuple) -> Array:
        return ~jnp.all(jnp.diagonal(carry[0]) > 0) & (carry[1] < 1)

    untried = jnp.zeros((len(x), len(x)), x.dtype)
    jitter = jnp.asarray(kernels.least_jitter(x.dtype) / 10, x.dtype)
    upper, jitter = jax.lax.while_loop(failed, attempt, (untried, jitter))
    return upper.T, jitter


@functools.partial(jax.jit, static_argnames="capacity")
def init(
    kernel: Kernel,
    x: Array,
    y: Array,
    *,
    capacity: int | None = None,
    size: ArrayLike | None = None,
    along: Array | None = None,
    uncertainty: Array | None = None,
) -> State:
    """Condition on y [n] at x [n, d], leaving room for `capacity` rows in all.

    Args:
        size: how many of the rows count, if x and y are already padded. It may be traced.
        along: for each row, -1 if it is a value, or else the dimension that it is a derivative
            along. A state can take derivatives later only if this is given.
        uncertainty: for each row, the variance of its own extra noise; likewise.
    """
    shapes.require("x", x, None, None)
    shapes.require("y", y, len(x))
    spare = 0 if capacity is None else capacity - len(x)
    if spare < 0:
        raise ValueError(f"capacity={capacity} cannot hold {len(x)} points; raise it.")
    size = jnp.asarray(len(x) if size is None else size, jnp.int32)
    dtype = jnp.result_type(x, y, float)
    kernel, x = kernel.astype(dtype), jnp.pad(x.astype(dtype), ((0, spare), (0, 0)))
    if along is not None:
        along = jnp.pad(along.astype(jnp.int32), (0, spare), constant_values=VALUE)
    if uncertainty is not None:
        uncertainty = jnp.pad(uncertainty.astype(dtype), (0, spare))
    lower, jitter = cholesky_with_jitter(kernel, x, along, jnp.arange(len(x)) < size, uncertainty)
    y = jnp.pad(y.astype(dtype), (0, spare))
    panels = factor.from_cholesky(lower)
    return with_values(State(kernel, x, along, y, y, panels, size, jitter, uncertainty), y)


def with_values(state: State, y: Array, known: ArrayLike | None = None) -> State:
    """Replace all of y [capacity] in O(n²): the factor does not depend on it.

    Rows from `known` on are believed to lie at the posterior mean, and only shrink the variance.
    """
    real = state.used if known is None else jnp.arange(state.capacity) < known
    residual = jnp.where(real, y - kernels.prior_mean(state.kernel, state.along), 0)
    return state._replace(y=y, whitened=jnp.where(real, factor.solve(state.factor, residual), 0))


def cross_covariance(state: State, x: Array, along: Array | None = None) -> Array:
    """The prior covariance [capacity, m] between the state's rows and x."""
    cross = kernels.covariance(state.kernel, state.x, x, state.along, along)
    return jnp.where(state.used[:, None], cross, 0)


def project(state: State, x: Array, along: Array | None = None) -> Array:
    """L⁻¹ times the cross-covariance: [capacity, m]."""
    solved = factor.solve(state.factor, cross_covariance(state, x, along))
    return jnp.where(state.used[:, None], solved, 0)


@jax.jit
def _append_block(
    state: State, x: Array, y: Array, along: Array | None, uncertainty: Array | None
) -> State:
    prior = kernels.covariance(state.kernel, x, x, along, along)
    nuggets = kernels.nugget(state.kernel, along, jnp.diagonal(prior), state.jitter, uncertainty)
    residuals = y - kernels.prior_mean(state.kernel, along)

    def add_row(j: ArrayLike, carry: tuple) -> tuple:
        panels, whitened, projected = carry
        index, row = state.size + j, projected[:, j]
        remaining = prior[j] - matmul(row, projected)
        # A variance below zero measures the rounding error, so that point gets as much more noise.
        variance = jnp.where(remaining[j] < 0, -10 * remaining[j], remaining[j])
        pivot = jnp.sqrt(variance + nuggets[j])
        whitened = whitened.at[index].set((residuals[j] - matmul(row, whitened)) / pivot)
        panels = factor.set_row(panels, index, row, pivot)
        return panels, whitened, projected.at[index].set(remaining / pivot)

    carry = state.factor, state.whitened, project(state, x, along)
    carry = add_row(0, carry) if len(x) == 1 else jax.lax.fori_loop(0, len(x), add_row, carry)
    rows, size = state.size + jnp.arange(len(x)), state.size + len(x)
    return state._replace(
        x=state.x.at[rows].set(x),
        along=None if state.along is None else state.along.at[rows].set(along),
        uncertainty=None
        if state.uncertainty is None
        else state.uncertainty.at[rows].set(uncertainty),
        y=state.y.at[rows].set(y),
        whitened=jnp.where(size > state.capacity, jnp.nan, carry[1]),
        factor=carry[0],
        size=size,
    )


def append(
    state: State,
    x: ArrayLike,
    y: ArrayLike,
    along: ArrayLike | None = None,
    uncertainty: ArrayLike | None = None,
) -> State:
    """Condition on one more point (x [d], y []) or a block (x [k, d], y [k]), in O(kn²).

    Call it under `jax.jit(..., donate_argnums=0)` or in a scan to update the factor in place.
    Past the capacity it raises ValueError; under jit, where it cannot, the mean becomes NaN.
    """
    x = jnp.atleast_2d(jnp.asarray(x, state.x.dtype))
    y = jnp.atleast_1d(jnp.asarray(y, state.x.dtype))
    shapes.require("x", x, len(y), state.x.shape[1])
    if not isinstance(state.size, jax.core.Tracer) and int(state.size) + len(y) > state.capacity:
        raise ValueError(f"The state is full at {state.capacity} rows; init a larger capacity.")
    if state.along is not None:
        along = jnp.broadcast_to(jnp.asarray(VALUE if along is None else along, jnp.int32), y.shape)
    elif along is not None:
        raise ValueError("This state holds values only; pass along= to init to allow derivatives.")
    if state.uncertainty is not None:
        extra = jnp.asarray(0 if uncertainty is None else uncertainty, y.dtype)
        uncertainty = jnp.broadcast_to(extra, y.shape)
    elif uncertainty is not None:
        raise ValueError("This state's rows are all alike; pass uncertainty= to init to allow it.")
    return _append_block(state, x, y, along, uncertainty)


def truncate(state: State, size: ArrayLike) -> State:
    """Forget the rows from `size` on, in O(n): the leading rows of a factor are a factor."""
    state = state._replace(size=jnp.minimum(jnp.asarray(size, jnp.int32), state.size))
    return state._replace(whitened=jnp.where(state.used, state.whitened, 0))
