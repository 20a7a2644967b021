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

from lazygp_jax.bilevel import krylov, lbfgs
from lazygp_jax.bilevel.problem import (
    Equation,
    Loss,
    Problem,
    PyTree,
    check_output,
    residual,
    resolution,
)
from lazygp_jax.bilevel.report import Report, judge
from lazygp_jax.bilevel.vectors import dot, norm

Solver = Callable[[Loss, PyTree, PyTree, Array], PyTree]


def check_number(name: str, value: Any, *, whole: bool = False, least: float = 0) -> None:
    kind = numbers.Integral if whole else numbers.Real
    if not (isinstance(value, kind) and math.isfinite(value) and value >= least):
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
    excess: Array  # qᵀF: to first order, what the inner solve's error adds to the outer loss


def flat(tree: PyTree) -> Array:
    return ravel_pytree(tree)[0]


def flat_residual(inner: Loss, like: PyTree, hyper: PyTree) -> krylov.Map:
    unravel = ravel_pytree(like)[1]
    return lambda x: flat(residual(inner, unravel(x), hyper))


def solve_inner(
    inner: Loss, params: PyTree, hyper: PyTree, accuracy: Accuracy, options: SolveOptions
) -> tuple[PyTree, Report]:
    check_output(inner, "inner", params, hyper)
    start, unravel = ravel_pytree(params)
    function = flat_residual(inner, params, hyper)
    # ‖Hx‖ keeps the scale from vanishing when the start is already close to the solution.
    scale = jax.lax.stop_gradient(sum(map(norm, jax.jvp(function, (start,), (start,)))))
    aim, enough = accuracy.limits(jnp.asarray(scale), resolution(params))
    if options.solver is not None:
        x = flat(options.solver(inner, params, hyper, aim)).astype(start.dtype)
        if x.shape != start.shape:
            raise ValueError("solver must return params alone, in the shapes that it was given.")
        return unravel(x), judge(norm(function(x)), enough, 0, True)
    if isinstance(inner, Equation):
        found = krylov.newton(function, start, aim, options.max_iterations)
    else:
        found = lbfgs.minimize(
            lambda x: inner(unravel(x), hyper), start, aim, options.max_iterations
        )
    return unravel(found.x), judge(found.residual, enough, found.iterations, found.definite)


def solve_linear(
    product: krylov.Map,
    target: Array,
    start: Array,
    accuracy: Accuracy,
    eps: float,
    max_iterations: int,
) -> tuple[Array, Report]:
    aim, enough = accuracy.limits(norm(target), eps)
    start = jnp.where(aim > 0, start, 0)  # a zero target has a zero solution
    found = krylov.conjugate_gradients(product, target, start, aim, max_iterations)
    return found.x, judge(found.residual, enough, found.iterations, found.definite)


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
    """Differentiate each step of a solve from params0, in forward mode: no iterate is stored."""
    check_output(problem.outer, "outer", problem.params0, hyper)

    def loss(hyper: PyTree) -> tuple:
        params, report = solve_inner(problem.inner, problem.params0, hyper, accuracy, options)
        value = problem.outer(params, hyper)
        return value, (value, params, report)

    grad, (value, params, report) = jax.jacfwd(loss, has_aux=True)(hyper)
    grad = jax.tree.map(lambda g, h: g.astype(h.dtype), grad, hyper)
    zero = jnp.zeros_like(report.residual)
    return (
        Hypergradient(value, grad, params, report, judge(zero, zero, 0, True)),
        Sensitivity(jnp.zeros_like(flat(params)), zero, zero),
    )
