"""How far HOAG moves along a hypergradient, and how accurate its solves must be for that."""

from __future__ import annotations

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from lazygp_jax.bilevel.problem import PyTree, resolution
from lazygp_jax.bilevel.solves import Accuracy, Hypergradient, Sensitivity, flat
from lazygp_jax.bilevel.state import HoagState, Point, StepSize
from lazygp_jax.numerics.vectors import dot, norm, select

_SHRINK, _GROW = 0.5, 1.05  # the paper's α and β
# A secant needs gradients whose error is small beside their change, so ε follows the step's length.
# The two together hold a pessimistic estimate of that error to 0.3 of the gradient.
TOLERANCE_PER_STEP = 0.03
_ERROR_PER_CURVATURE = 10


class StepRule(Protocol):
    def tolerance(self, scheduled: Array, needed: Array) -> Array:
        """ε, from the schedule's and the one that suits the step's length."""

    def accuracies(self, state: HoagState, tolerance: Array, mu: Any) -> tuple[Accuracy, Accuracy]:
        """What ε asks of the inner solve and of the linear one."""

    def warm_starts(self, state: HoagState) -> tuple[PyTree, Array]:
        """The params and the adjoint that the solves start from."""

    def value(
        self, found: Hypergradient, sensitivity: Sensitivity, tolerance: Array, mu: Any, c: Any
    ) -> tuple[Array, Array]:
        """The outer loss and its error. `c` is the user's Lipschitz constant, or None."""

    def first_step(self, point: Point) -> StepSize:
        """A step of length 1."""

    def update(self, step: StepSize, old: Point, new: Point) -> tuple[Array, StepSize]:
        """Whether the move from `old` to `new` is accepted, and the next step."""

    def resolves(self, state: HoagState) -> Array:
        """Whether to solve the present point again, in place of moving."""


def backtrack(step: StepSize, old: Point, new: Point) -> StepSize:
    """After a step to where no gradient could be had."""
    return StepSize(_SHRINK * step.size, _SHRINK * jnp.max(jnp.abs(new.hyper - old.hyper)))


def _unit_step(slope: Array, radius: float) -> StepSize:
    return StepSize(1 / jnp.where(slope > 0, slope, 1), jnp.full_like(slope, radius))


class SufficientDecrease:
    """The paper's Eq. 3. Every step is accepted, and the next is longer if it gained enough."""

    def tolerance(self, scheduled: Array, needed: Array) -> Array:
        return scheduled

    def accuracies(self, state: HoagState, tolerance: Array, mu: Any) -> tuple[Accuracy, Accuracy]:
        # ‖x - x*‖ ≤ ‖F‖ / μ ≤ ε, and ‖Hq - ∂outer/∂x‖ ≤ ε
        return Accuracy(tolerance, mu), Accuracy(tolerance, 1.0)

    def warm_starts(self, state: HoagState) -> tuple[PyTree, Array]:
        return state.params, state.adjoint

    def value(
        self, found: Hypergradient, sensitivity: Sensitivity, tolerance: Array, mu: Any, c: Any
    ) -> tuple[Array, Array]:
        return found.value, (sensitivity.slope if c is None else c) * tolerance

    def first_step(self, point: Point) -> StepSize:
        return _unit_step(norm(point.grad), jnp.inf)

    def update(self, step: StepSize, old: Point, new: Point) -> tuple[Array, StepSize]:
        distance = norm(new.hyper - old.hyper)
        bound = old.value + new.value_error + old.grad_error * distance
        bound -= distance**2 / (2 * step.size)
        size = step.size * jnp.where(new.value <= bound, _GROW, _SHRINK)
        return jnp.asarray(True), StepSize(size, jnp.full_like(size, jnp.inf))

    def resolves(self, state: HoagState) -> Array:
        return jnp.asarray(False)


def _curvature(old: Point, new: Point, accepted: Array) -> Array:
    """The second derivative along the step, at the end that the next one starts from."""
    step = new.hyper - old.hyper
    midway = dot(step, new.grad - old.grad)
    # The cubic through both values and slopes tells how it varies, as far as their errors allow.
    cubic = 3 * dot(step, old.grad + new.grad) - 6 * (new.value - old.value)
    error = 6 * (old.value_error + new.value_error)
    cubic = jnp.sign(cubic) * jnp.maximum(jnp.abs(cubic) - error, 0)
    cubic = jnp.clip(jnp.where(accepted, cubic, -cubic), -jnp.abs(midway) / 2, jnp.abs(midway))
    return (midway + cubic) / dot(step, step)


class BarzilaiBorwein:
    """Secant steps within a trust region. A step that raised the loss is rejected."""

    def tolerance(self, scheduled: Array, needed: Array) -> Array:
        return jnp.minimum(scheduled, needed)

    def accuracies(self, state: HoagState, tolerance: Array, mu: Any) -> tuple[Accuracy, Accuracy]:
        # The gradient is off by about ‖q‖ times the inner residual, and ‖x‖ times the linear one.
        x, q = norm(flat(state.params)), norm(state.adjoint)
        allowed = jnp.where(q > 0, _ERROR_PER_CURVATURE / state.stride.size, jnp.inf)
        inner = jnp.minimum(jnp.where(x > 0, mu * x, jnp.inf), allowed / q)
        return Accuracy(tolerance, inner), Accuracy(tolerance, allowed / x)

    def warm_starts(self, state: HoagState) -> tuple[PyTree, Array]:
        """The last solutions, extrapolated along their secant as far as the new step follows it."""
        secant, (x, unravel) = state.trend, ravel_pytree(state.params)
        step = state.proposal - state.point.hyper
        along = dot(step, secant.hyper) / dot(secant.hyper, secant.hyper)
        along = jnp.clip(jnp.nan_to_num(along), -1, 2).astype(x.dtype)
        return unravel(x + along * secant.params), state.adjoint + along * secant.adjoint

    def value(
        self, found: Hypergradient, sensitivity: Sensitivity, tolerance: Array, mu: Any, c: Any
    ) -> tuple[Array, Array]:
        value = found.value - sensitivity.correction
        error = jnp.abs(sensitivity.correction) if c is None else c * found.inner.residual / mu
        return value, error + 10 * resolution(found.params) * jnp.abs(value)

    def first_step(self, point: Point) -> StepSize:
        return _unit_step(jnp.max(jnp.abs(point.grad)), 1)

    def update(self, step: StepSize, old: Point, new: Point) -> tuple[Array, StepSize]:
        length = jnp.max(jnp.abs(new.hyper - old.hyper))
        accepted = new.value <= old.value + old.value_error + new.value_error
        radius = jnp.where(accepted, jnp.maximum(step.radius, 2 * length), _SHRINK * length)
        curvature = _curvature(old, new, accepted)
        # An error in the gradient, over a short step, would pass for a huge curvature.
        convex = jnp.maximum(1 / curvature, step.size / 10)
        concave = jnp.minimum(radius, 4 * length) * self.first_step(select(accepted, new, old)).size
        moved = StepSize(jnp.where(curvature > 0, convex, concave), radius)
        # If a point is solved again and its gradient was wrong, so is what was learnt from it.
        restart = norm(new.grad - old.grad) > norm(new.grad) / 2
        stayed = select(restart, self.first_step(new), step)
        return accepted | (length == 0), select(length > 0, moved, stayed)

    def resolves(self, state: HoagState) -> Array:
        # Two rejections cast doubt on the point that they set out from.
        return state.misses == 2


RULES: dict[str, StepRule] = {"secant": BarzilaiBorwein(), "paper": SufficientDecrease()}
