"""Unconstrained L-BFGS that drives the gradient down to rounding error.

A line search on values alone stops at the square root of that, which is too soon for a
hypergradient. Each iteration is one evaluation, accepted or not, so the loss is compiled once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax.numerics.convergence import Solution
from lazygp_jax.numerics.linalg import matmul
from lazygp_jax.numerics.vectors import dot, norm

_MEMORY = 6
_SLOTS = _MEMORY + 1
_SUFFICIENT_DECREASE = 1e-4
_PATIENCE = 30  # evaluations that lower neither the value nor the gradient


class _Memory(NamedTuple):
    """The latest steps and changes of gradient, in rings. The slot after the newest is scratch."""

    steps: Array
    changes: Array
    products: Array  # steps[i] · changes[j], kept where pair i is no newer than pair j
    scale: Array  # of the first guess at the inverse Hessian
    n_pairs: Array


class _Search(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    memory: _Memory
    fraction: Array  # of the quasi-Newton step, to try next
    residual: Array
    least_residual: Array
    idle: Array
    iterations: Array


def _empty_memory(start: Array) -> _Memory:
    dtype = start.dtype
    ring = jnp.zeros((_SLOTS, len(start)), dtype)
    return _Memory(ring, ring, jnp.eye(_SLOTS, dtype=dtype), jnp.ones((), dtype), jnp.int32(0))


def _direction(memory: _Memory, gradient: Array) -> Array:
    """The two-loop recursion. With each loop a small triangular solve, no row is copied."""
    slots = jnp.arange(_SLOTS)
    age, oldest_first = (memory.n_pairs - 1 - slots) % _SLOTS, (memory.n_pairs + slots) % _SLOTS
    stored = age < jnp.minimum(memory.n_pairs, _MEMORY)
    products = jnp.where(stored & stored[:, None], memory.products, slots == slots[:, None])
    triangle = products[oldest_first][:, oldest_first]

    def solve(rhs: Array, trans: str) -> Array:
        ordered = jnp.where(stored, rhs, 0)[oldest_first]
        return jax.scipy.linalg.solve_triangular(triangle, ordered, trans=trans)[_MEMORY - age]

    weights = solve(-matmul(memory.steps, gradient), "N")
    vector = memory.scale * (-gradient - matmul(weights, memory.changes))
    corrections = solve(jnp.diagonal(products) * weights - matmul(memory.changes, vector), "T")
    return vector + matmul(corrections, memory.steps)


def _remember(memory: _Memory, step: Array, change: Array, useful: Array) -> _Memory:
    # The scratch slot is read with a weight of zero, so it must stay finite.
    step, change = jnp.where(useful, step, 0), jnp.where(useful, change, 0)
    slot = memory.n_pairs % _SLOTS
    steps = memory.steps.at[slot].set(step)
    column = matmul(steps, change)
    return _Memory(
        steps,
        memory.changes.at[slot].set(change),
        memory.products.at[:, slot].set(column),
        jnp.where(useful, column[slot] / dot(change, change), memory.scale),
        memory.n_pairs + useful,
    )


def minimize(
    function: Callable[[Array], Array], start: Array, tolerance: Array, max_iterations: Array
) -> Solution:
    """Search for a point where the gradient's norm is within `tolerance`."""
    dtype = start.dtype
    rounding = 100 * jnp.finfo(dtype).eps

    def iterate(search: _Search) -> _Search:
        step = search.fraction * _direction(search.memory, search.gradient)
        value, gradient = jax.value_and_grad(function)(search.x + step)
        value, residual = value.astype(dtype), norm(gradient)
        before, after = dot(search.gradient, step), dot(gradient, step)
        gain, noise = search.value - value, rounding * jnp.abs(value)
        # Where rounding hides the gain, the slopes at both ends still measure it.
        unclear = (gain <= noise) & (gain >= -jnp.sqrt(rounding) * jnp.abs(value))
        measured = jnp.where(unclear, -(before + after) / 2, gain)
        accepted = jnp.isfinite(value + residual) & (measured >= -_SUFFICIENT_DECREASE * before)
        curved = accepted & (after - before > -rounding * before)
        memory = _remember(search.memory, step, gradient - search.gradient, curved)
        first = search.iterations == 0
        shrink = jnp.clip(jnp.nan_to_num(before / (2 * (gain + before)), nan=0.1), 0.01, 0.5)
        fraction = jnp.where(curved | first, 1, search.fraction * jnp.where(accepted, 2, shrink))
        progress = accepted & ((gain > noise) | (residual < search.least_residual))
        memory = memory._replace(scale=jnp.where(first, 1 / residual, memory.scale))
        # Iterative differentiation holds these fixed: through them, derivatives grow without bound.
        memory, fraction = jax.lax.stop_gradient((memory, fraction))
        return _Search(
            x=jnp.where(accepted, search.x + step, search.x),
            value=jnp.where(accepted, value, search.value),
            gradient=jnp.where(accepted, gradient, search.gradient),
            memory=memory,
            fraction=fraction,
            residual=jnp.where(accepted, residual, jnp.where(first, jnp.nan, search.residual)),
            least_residual=jnp.where(
                accepted, jnp.minimum(residual, search.least_residual), search.least_residual
            ),
            idle=jnp.where(progress, 0, search.idle + 1),
            iterations=search.iterations + 1,
        )

    def unfinished(search: _Search) -> Array:
        spare = (search.iterations < max_iterations) & (search.idle < _PATIENCE)
        return spare & (search.residual > tolerance)

    # With a zero gradient, the first iteration evaluates `start`.
    one, infinity, zero = jnp.ones((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0)
    memory = _empty_memory(start)
    search = _Search(
        start, infinity, jnp.zeros_like(start), memory, one, infinity, infinity, zero, zero
    )
    search = jax.lax.while_loop(unfinished, iterate, search)
    return Solution(search.x, search.residual, search.iterations, jnp.asarray(True))
