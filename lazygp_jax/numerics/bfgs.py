"""A small box-constrained BFGS, for kernel fitting and for the acquisition.

Optax's L-BFGS has no bounds, and its line search takes seconds to compile. Here each iteration is
one evaluation, accepted or not, so runs under vmap stay in step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax.numerics.linalg import matmul


class _Search(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse_hessian: Array
    curved: Array  # whether inverse_hessian has been measured yet
    radius: Array  # the longest step allowed along any coordinate
    done: Array
    evaluated: Array


def _updated(search: _Search, step: Array, change: Array) -> Array:
    curvature = jnp.vdot(step, change)
    first_guess = jnp.eye(len(step), dtype=step.dtype) * curvature / jnp.vdot(change, change)
    old = jnp.where(search.curved, search.inverse_hessian, first_guess)
    pushed = matmul(old, change) / curvature
    stretch = (1 + jnp.vdot(change, pushed)) / curvature
    return old + stretch * jnp.outer(step, step) - jnp.outer(pushed, step) - jnp.outer(step, pushed)


def minimize(
    function: Callable[[Array], Array],
    start: Array,
    lower: Array,
    upper: Array,
    *,
    radius: ArrayLike,
    evaluations: ArrayLike,
    tolerance: float,
) -> tuple[Array, Array]:
    """The best point found in [lower, upper] and its value, which is infinite if none was finite.

    The first step is `radius` long. The search ends when a step promises less than `tolerance`.
    """

    def direction(search: _Search) -> tuple[Array, Array]:
        blocked = jnp.where(search.gradient > 0, search.x <= lower, search.x >= upper)
        step = -matmul(search.inverse_hessian, jnp.where(blocked, 0, search.gradient))
        step = jnp.where(blocked, 0, step)
        scale = search.radius / jnp.maximum(jnp.max(jnp.abs(step)), 1e-30)
        return step * jnp.where(search.curved, jnp.minimum(scale, 1), scale), ~blocked

    def iterate(search: _Search) -> _Search:
        step, free = direction(search)
        promised = -jnp.vdot(step, search.gradient)
        x = jnp.clip(search.x + step, lower, upper)
        value, gradient = jax.value_and_grad(function)(x)
        step, change = x - search.x, jnp.where(free, gradient - search.gradient, 0)
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        better, first = finite & (value < search.value), search.evaluated == 0
        learnt = better & (jnp.vdot(step, change) > 1e-12)
        length = jnp.max(jnp.abs(step))
        radius = jnp.where(better, jnp.maximum(search.radius, 2 * length), 0.3 * length)
        return _Search(
            x=jnp.where(better, x, search.x),
            value=jnp.where(better, value, search.value),
            gradient=jnp.where(better, gradient, search.gradient),
            inverse_hessian=jnp.where(
                learnt, _updated(search, step, change), search.inverse_hessian
            ),
            curved=search.curved | learnt,
            radius=jnp.where(first, search.radius, radius),
            done=jnp.where(first, ~finite, promised < tolerance),
            evaluated=search.evaluated + 1,
        )

    # With a zero gradient the first iteration evaluates `start`, so `function` is compiled once.
    search = _Search(
        x=jnp.clip(start, lower, upper),
        value=jnp.asarray(jnp.inf, start.dtype),
        gradient=jnp.zeros_like(start),
        inverse_hessian=jnp.eye(len(start), dtype=start.dtype),
        curved=jnp.asarray(False),
        radius=jnp.asarray(radius, start.dtype),
        done=jnp.asarray(False),
        evaluated=jnp.asarray(0, jnp.int32),
    )
    search = jax.lax.while_loop(lambda s: ~s.done & (s.evaluated < evaluations), iterate, search)
    return search.x, search.value
