"""The two solves behind a hypergradient: steps (i) to (iii) of HOAG.

    x   the inner solution, flattened       F   the inner gradient, or an Equation's residual
    H   the Jacobian of F by x              q   the adjoint, which solves Hq = ∂outer/∂x

The hypergradient is ∂outer/∂hyper - qᵀ ∂F/∂hyper.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from lazygp_jax.bilevel.problem import (
    Equation,
    Loss,
    Problem,
    PyTree,
    check_output,
    residual,
    resolution,
)
from lazygp_jax.numerics import krylov, lbfgs
from lazygp_jax.numerics.convergence import Report, Solution, judge
from lazygp_jax.numerics.vectors import dot, norm

Solver = Callable[[Loss, PyTree, PyTree, Array], PyTree]

_ITERATIVE_TOLERANCE = 1e-3


def check_number(name: str, value: Any, *, whole: bool = False, least: float = 0) -> None:
    kind = numbers.Integral if whole else numbers.Real
    if not (isinstance(value, kind) and math.isfinite(value) and float(value) >= least):
        wanted = "a whole number" if whole else "a number"
        raise ValueError(f"{name} must be {wanted}, {least} or more, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class SolveOptions:
    solver: Solver | None = None
    max_iterations: int = 10_000
    damping: float = 0.0

    def __post_init__(self) -> None:
        check_number("max_iterations", self.max_iterations, whole=True, least=1)
        check_number("damping", self.damping)
        if not (self.solver is None or callable(self.solver)):
            raise ValueError(
                "solver must be a function (inner, params, hyper, tolerance) -> params, "
                f"not {self.solver!r:.100}."
            )


class Accuracy(NamedTuple):
    """Asks for a residual within `tolerance` times the lesser of `unit` and the system's scale."""

    tolerance: ArrayLike | None = None  # None is as much as the dtype can be relied on for
    unit: ArrayLike = math.inf

    def limits(self, scale: Array, eps: float) -> tuple[Array, Array]:
        """The residual to aim for, and the one to settle for if rounding gets in the way."""
        tolerance = eps ** (2 / 3) if self.tolerance is None else self.tolerance
        aim = jnp.maximum(tolerance * jnp.minimum(self.unit, scale), 4 * eps * scale)
        aim = aim.astype(scale.dtype)
        return aim, jnp.maximum(aim, eps**0.5 * scale)


class Hypergradient(NamedTuple):
    """The outer loss at the inner solution, its gradient by hyper, and how each solve went."""

    value: Array
    grad: PyTree
    params: PyTree
    inner: Report
    linear: Report

    @property
    def converged(self) -> Array:
        return self.inner.converged & self.linear.converged

    def explain(self) -> str:
        return f"{self.inner.explain('The inner solve')}\n{self.linear.explain('The linear solve')}"


class Sensitivity(NamedTuple):
    """What the adjoint tells beyond the hypergradient."""

    adjoint: Array
    slope: Array  # the norm of ∂outer/∂x
    correction: Array  # qᵀF: to first order, what the inner solve's error adds to the outer loss


def flat(tree: PyTree) -> Array:
    return ravel_pytree(tree)[0]


def flat_residual(inner: Loss, like: PyTree, hyper: PyTree) -> krylov.Map:
    unravel = ravel_pytree(like)[1]
    return lambda x: flat(residual(inner, unravel(x), hyper))


def _run_solver(
    inner: Loss, params: PyTree, hyper: PyTree, aim: Array, budget: Array, solver: Solver | None
) -> Solution:
    start, unravel = ravel_pytree(params)
    function = flat_residual(inner, params, hyper)
    if solver is not None:
        x = flat(solver(inner, params, hyper, aim)).astype(start.dtype)
        if x.shape != start.shape:
            raise ValueError("solver must return params alone, in the shapes that it was given.")
        return Solution(x, norm(function(x)), jnp.int32(0), jnp.asarray(True))
    if isinstance(inner, Equation):
        return krylov.newton(function, start, aim, budget)
    return lbfgs.minimize(lambda x: inner(unravel(x), hyper), start, aim, budget)


def solve_inner(
    inner: Loss, params: PyTree, hyper: PyTree, accuracy: Accuracy, options: SolveOptions
) -> tuple[PyTree, Report]:
    """Tolerances are relative to ‖F‖ + ‖Hx‖ at the start, which a good start does not shrink.

    A start much larger than the solution inflates that scale, so the solve is then repeated.
    """
    check_output(inner, "inner", params, hyper)
    start, unravel = ravel_pytree(params)
    function, eps = flat_residual(inner, params, hyper), resolution(params)

    def solve(carry: tuple) -> tuple:
        (x, _, spent, _), enough, rounds, _ = carry
        remainder, image = jax.jvp(function, (x,), (x,))
        scale = norm(remainder) + norm(image)
        limits = accuracy.limits(jax.lax.stop_gradient(scale), eps)
        budget = options.max_iterations - spent
        found = _run_solver(inner, unravel(x), hyper, limits[0], budget, options.solver)
        found = found._replace(iterations=spent + found.iterations)
        inflated = (norm(found.x) < norm(x) / 10) & (found.iterations < options.max_iterations)
        return found, jnp.maximum(enough, limits[1]), rounds + 1, inflated & (rounds < 2)

    zero, count, yes = jnp.zeros((), start.dtype), jnp.int32(0), jnp.asarray(True)
    carry = Solution(start, zero, count, yes), zero, count, yes
    found, enough, *_ = jax.lax.while_loop(lambda carry: carry[-1], solve, carry)
    return unravel(found.x), judge(found.residual, enough, found.iterations, found.definite)


def solve_linear(
    product: krylov.Map,
    target: Array,
    start: Array,
    accuracy: Accuracy,
    eps: float,
    max_iterations: int,
) -> tuple[Array, Report]:
    largest = jnp.max(jnp.abs(target))
    size = jnp.where(largest > 0, largest, 1)  # squares of the raw target might underflow
    target, start = target / size, jnp.where(largest > 0, start / size, 0)
    aim, enough = accuracy._replace(unit=accuracy.unit / size).limits(norm(target), eps)
    found = krylov.conjugate_gradients(product, target, start, aim, max_iterations)
    report = judge(size * found.residual, size * enough, found.iterations, found.definite)
    return size * found.x, report


def implicit_gradient(
    problem: Problem,
    params: PyTree,
    adjoint: Array,
    hyper: PyTree,
    accuracies: tuple[Accuracy, Accuracy],
    options: SolveOptions,
) -> tuple[Hypergradient, Sensitivity]:
    """Both solves, warm-started from `params` and `adjoint`."""
    check_output(problem.outer, "outer", params, hyper)
    params, inner_report = solve_inner(problem.inner, params, hyper, accuracies[0], options)
    value, (by_params, by_hyper) = jax.value_and_grad(problem.outer, (0, 1))(params, hyper)
    x, target = flat(params), flat(by_params)
    remainder, product = jax.linearize(flat_residual(problem.inner, params, hyper), x)
    if isinstance(problem.inner, Equation):
        # Should the Jacobian not be symmetric after all, the residual checked is the right one.
        product = _transposed(product, x)
    adjoint, linear_report = solve_linear(
        lambda v: product(v) + options.damping * v,
        target,
        adjoint,
        accuracies[1],
        resolution(params),
        options.max_iterations,
    )
    through = jax.grad(lambda h: dot(adjoint, flat_residual(problem.inner, params, h)(x)))(hyper)
    grad = jax.tree.map(jnp.subtract, by_hyper, through)
    return (
        Hypergradient(value, grad, params, inner_report, linear_report),
        Sensitivity(adjoint, norm(target), dot(adjoint, remainder)),
    )


def _transposed(product: krylov.Map, like: Array) -> krylov.Map:
    return lambda v: jax.linear_transpose(product, like)(v)[0]


def iterative_gradient(
    problem: Problem, hyper: PyTree, accuracy: Accuracy, options: SolveOptions
) -> tuple[Hypergradient, Sensitivity]:
    """Differentiate each step of a solve from params0, in forward mode: no iterate is stored.

    The linear report tells how far the derivative of x is from keeping F at zero.
    """
    check_output(problem.outer, "outer", problem.params0, hyper)
    start, unravel = ravel_pytree(hyper)

    def run(point: Array) -> tuple:
        hyper = unravel(point)
        params, report = solve_inner(problem.inner, problem.params0, hyper, accuracy, options)
        value, x = problem.outer(params, hyper), flat(params)
        function = flat_residual(problem.inner, params, hyper)
        return (value, function(x), function(jax.lax.stop_gradient(x))), (value, params, report)

    (grad, left, initial), (value, params, report) = jax.jacfwd(run, has_aux=True)(start)
    linear = judge(norm(left), _ITERATIVE_TOLERANCE * norm(initial), 0, True)
    zero = jnp.zeros_like(report.residual)
    return (
        Hypergradient(value, unravel(grad.astype(start.dtype)), params, report, linear),
        Sensitivity(jnp.zeros_like(flat(params)), zero, zero),
    )
