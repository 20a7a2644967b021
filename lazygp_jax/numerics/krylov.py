"""Conjugate gradients, and Newton's method on top of it.

JAX's own `cg` tells neither its residual nor of negative curvature.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax.numerics.convergence import Solution
from lazygp_jax.numerics.vectors import dot, norm, select

Map = Callable[[Array], Array]

_SMALLEST_FRACTION = 1e-6


class _Iterate(NamedTuple):
    x: Array
    remainder: Array
    direction: Array
    squared: Array  # the remainder's squared norm
    measuring: Array  # whether the next product is with x, to measure the true remainder
    measured: Array  # the squared norm when it was last measured
    definite: Array
    done: Array
    iterations: Array


def conjugate_gradients(
    product: Map, target: Array, start: Array, tolerance: Array, max_iterations: int | Array
) -> Solution:
    """Solve product(x) = target. The recurrence drifts, so its claim to be done is checked."""

    def measure(state: _Iterate, image: Array) -> _Iterate:
        remainder = target - image
        squared = dot(remainder, remainder)
        worthwhile = (squared > tolerance**2) & (squared < state.measured / 2)
        return state._replace(
            remainder=remainder,
            direction=remainder,
            squared=squared,
            measuring=jnp.asarray(False),
            measured=squared,
            done=~(worthwhile & state.definite & (state.iterations < max_iterations)),
        )

    def advance(state: _Iterate, image: Array) -> _Iterate:
        curvature = dot(state.direction, image)
        definite = ~(curvature <= 0)  # NaN goes on into x, and is reported as such
        length = jnp.where(definite, state.squared / curvature, 0)
        remainder = state.remainder - length * image
        squared, iterations = dot(remainder, remainder), state.iterations + 1
        return state._replace(
            x=state.x + length * state.direction,
            remainder=remainder,
            direction=remainder + squared / state.squared * state.direction,
            squared=squared,
            measuring=~(definite & (squared > tolerance**2) & (iterations < max_iterations)),
            definite=definite,
            iterations=iterations,
        )

    def iterate(state: _Iterate) -> _Iterate:
        image = product(jnp.where(state.measuring, state.x, state.direction))
        return jax.lax.cond(state.measuring, measure, advance, state, image)

    infinity, yes = jnp.full((), jnp.inf, target.dtype), jnp.asarray(True)
    state = _Iterate(start, target, target, infinity, yes, infinity, yes, ~yes, jnp.int32(0))
    state = jax.lax.while_loop(lambda state: ~state.done, iterate, state)
    return Solution(state.x, jnp.sqrt(state.squared), state.iterations, state.definite)


class _Newton(NamedTuple):
    best: Solution
    step: Array
    descent: Array  # how steeply the step sets off down the potential, whose gradient is `function`
    fraction: Array


def newton(function: Map, start: Array, tolerance: Array, max_iterations: Array) -> Solution:
    """Solve function(x) = 0. If it is linear, this is one run of conjugate gradients."""

    def iterate(state: _Newton) -> _Newton:
        x = state.best.x + state.fraction * state.step
        value, product = jax.linearize(function, x)
        residual, left = norm(value), max_iterations - state.best.iterations
        # The potential judges a step. The residual can fall on a wild one, and rise on a good one.
        better = jnp.isfinite(residual) & (dot(value, state.step) <= state.descent / 2)
        budget = jnp.where(better, left, 0)
        found = conjugate_gradients(product, -value, jnp.zeros_like(x), tolerance, budget)
        reached = Solution(x, residual, state.best.iterations + found.iterations, found.definite)
        tiny = norm(x - state.best.x) <= jnp.finfo(x.dtype).eps ** 0.5 * norm(x)
        stalled = tiny & (residual > state.best.residual / 2)
        fraction = (~stalled & (found.iterations > 0)).astype(x.dtype)
        onward = _Newton(reached, found.x, -dot(value, found.x), fraction)
        return select(better, onward, state._replace(fraction=state.fraction / 4))

    def unfinished(state: _Newton) -> Array:
        hopeful = state.best.definite & (state.fraction > _SMALLEST_FRACTION)
        return hopeful & (state.best.residual > tolerance)

    one = jnp.ones((), start.dtype)
    untried = Solution(start, jnp.inf * one, jnp.int32(0), jnp.asarray(True))
    state = _Newton(untried, jnp.zeros_like(start), one, one)
    return jax.lax.while_loop(unfinished, iterate, state).best
