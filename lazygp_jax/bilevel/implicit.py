"""An inner solution that JAX can differentiate, by the implicit function theorem."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from lazygp_jax.bilevel import solves
from lazygp_jax.bilevel.problem import (
    Loss,
    Problem,
    PyTree,
    as_pytree,
    dtype_of,
    floats,
    hoisted,
    prepared,
    resolution,
)
from lazygp_jax.bilevel.solves import Accuracy, Hypergradient, SolveOptions, Solver


def checked_accuracy(tolerance: float | None) -> Accuracy:
    if tolerance is not None:
        solves.check_number("tolerance", tolerance)
        if tolerance >= 1:
            raise ValueError(f"tolerance is relative, so it must be below 1, not {tolerance}.")
    return Accuracy(tolerance)


def _differentiable(
    x: Array, function: Any, trusted: Array, solve: Callable, damping: float
) -> Array:
    """x, with the derivative of the root of `function` by the arrays that are bound into it."""
    leaves, structure = jax.tree.flatten(function)

    @jax.custom_jvp
    def root(x: Array, trusted: Array, leaves: list) -> Array:
        return x

    def root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        _, trusted, leaves = primals
        x = root(*primals)  # not the bare x, so that higher derivatives are right too
        moving = {i: t for i, t in enumerate(tangents[2]) if not isinstance(t, SymbolicZero)}

        def at_root(changed: dict) -> Array:
            return jax.tree.unflatten(
                structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
            )(x)

        shift = jax.jvp(at_root, ({i: leaves[i] for i in moving},), (moving,))[1]
        product = jax.linearize(jax.tree.unflatten(structure, leaves), x)[1]
        inverse = functools.partial(solve, trusted)
        return x, jax.lax.custom_linear_solve(
            lambda v: product(v) + damping * v, -shift, inverse, inverse
        )

    root.defjvp(root_jvp, symbolic_zeros=True)
    return root(x, trusted, leaves)


def implicit_argmin(
    inner: Loss,
    *,
    solver: Solver | None = None,
    tolerance: float | None = None,
    max_iterations: int = SolveOptions.max_iterations,
    damping: float = 0.0,
    strict: bool = True,
    with_report: bool = False,
) -> Callable[[PyTree, PyTree], Any]:
    """Make `solve(params0, hyper) -> params`, which minimises `inner` and can be differentiated.

    The derivative is NaN if either solve fails; `bilevel.hypergradient` says why.

    Args:
        inner: `inner(params, hyper) -> scalar`, or an `Equation`.
        solver: `solver(inner, params, hyper, tolerance) -> params`, in place of L-BFGS.
        tolerance: the relative residual that both solves aim for. None suits the dtype.
        max_iterations: the limit on each solve.
        damping: added to the Hessian's diagonal, which biases the derivative but steadies it.
        strict: if False, a failed solve gives its best effort at a derivative, not NaN.
        with_report: if True, `solve` returns the params and the inner solve's `Report`.
    """
    options = SolveOptions(solver=solver, max_iterations=max_iterations, damping=damping)
    accuracy = checked_accuracy(tolerance)

    @jax.jit
    def compiled(inner: Loss, params0: PyTree, hyper: PyTree) -> Any:
        frozen = jax.lax.stop_gradient((inner, params0, hyper))
        params, report = jax.lax.stop_gradient(solves.solve_inner(*frozen, accuracy, options))
        x, unravel = ravel_pytree(params)
        eps = resolution(params)

        def inverse(trusted: Array, product: Callable, target: Array) -> Array:
            found, linear = solves.solve_linear(
                product, target, jnp.zeros_like(target), accuracy, eps, max_iterations
            )
            return jnp.where(trusted & linear.converged, found, jnp.nan) if strict else found

        function = hoisted(solves.flat_residual(inner, params, hyper), x)
        params = unravel(_differentiable(x, function, report.converged, inverse, damping))
        return (params, report) if with_report else params

    def solve(params0: PyTree, hyper: PyTree) -> Any:
        params0 = floats(params0, "params0")
        return compiled(as_pytree(inner), params0, floats(hyper, "hyper", dtype_of(params0)))

    return solve


@functools.partial(jax.jit, static_argnames="options")
def compiled_hypergradient(
    problem: Problem, accuracy: Accuracy, options: SolveOptions
) -> Hypergradient:
    params, hyper = problem.params0, problem.hyper0
    adjoint = jnp.zeros_like(solves.flat(params))
    return solves.implicit_gradient(problem, params, adjoint, hyper, (accuracy,) * 2, options)[0]


def hypergradient(
    inner: Loss,
    outer: Loss,
    params0: PyTree,
    hyper: PyTree,
    *,
    solver: Solver | None = None,
    tolerance: float | None = None,
    max_iterations: int = SolveOptions.max_iterations,
    damping: float = 0.0,
) -> Hypergradient:
    """What `jax.value_and_grad` gives through `implicit_argmin`, with a report on each solve.

    The gradient is the best effort even when `converged` is False; `explain()` says what failed.
    """
    options = SolveOptions(solver=solver, max_iterations=max_iterations, damping=damping)
    problem = prepared(Problem(inner, outer, params0, hyper))
    return compiled_hypergradient(problem, checked_accuracy(tolerance), options)
