"""How a bilevel problem is stated, and the checks on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

PyTree = Any
Loss = Callable[[PyTree, PyTree], Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equation:
    """An inner problem given as `residual(params, hyper) = 0`, in place of a loss to minimise.

    The residual has the structure of params, and a symmetric, positive definite Jacobian.
    """

    residual: Loss

    def __call__(self, params: PyTree, hyper: PyTree) -> PyTree:
        return self.residual(params, hyper)


class Problem(NamedTuple):
    """Minimise `outer(params, hyper)` over hyper, where params minimise `inner(params, hyper)`.

    The fields are the first arguments of `hoag`, so `hoag(*problem)` solves it.
    """

    inner: Loss
    outer: Loss
    params0: PyTree
    hyper0: PyTree
    strong_convexity: float | Callable[[PyTree], Any] | None = None


def residual(inner: Loss, params: PyTree, hyper: PyTree) -> PyTree:
    """What is zero at the inner solution."""
    if not isinstance(inner, Equation):
        return jax.grad(inner)(params, hyper)
    return jax.tree.map(lambda r, p: r.astype(p.dtype), inner(params, hyper), params)


def as_pytree(function: Any) -> Any:
    """A function in a form that jit takes as an argument. Anything else is left alone."""
    if isinstance(function, Equation):
        return Equation(as_pytree(function.residual))
    return Partial(function) if _is_plain(function) else function


def _is_plain(function: Any) -> bool:
    return callable(function) and not isinstance(function, Partial)


def hoisted(function: Any, *example: PyTree) -> Any:
    """The function as it is now, with the arrays that it closes over as leaves of a pytree.

    Under jit those arrays are then arguments, not constants to be compiled into the program.
    """
    if isinstance(function, Equation):
        return Equation(hoisted(function.residual, *example))
    if not _is_plain(function):
        return function
    # A new lambda each time, or JAX would reuse a trace made before the data changed.
    closed, shape = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)

    def evaluate(constants: list[Array], *args: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return Partial(evaluate, [jnp.asarray(constant) for constant in closed.consts])


def floats(tree: PyTree, name: str, dtype: Any = float) -> PyTree:
    """Each leaf as an array of floats. Python numbers and whole numbers take `dtype`."""

    def convert(leaf: Any) -> Array:
        if isinstance(leaf, str) or jnp.iscomplexobj(leaf):
            raise ValueError(f"{name} must hold real numbers only, not {leaf!r:.100}.")
        array = jnp.asarray(leaf)
        keep = jnp.issubdtype(array.dtype, jnp.floating) and not array.weak_type
        return array if keep else array.astype(dtype)

    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} is empty; pass an array, or a pytree of arrays.")
    return jax.tree.map(convert, tree)


def dtype_of(tree: PyTree) -> Any:
    return jnp.result_type(*jax.tree.leaves(tree))


def resolution(tree: PyTree) -> float:
    """The rounding error of the least precise leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def prepared(problem: Problem) -> Problem:
    """The problem as a pytree of arrays, fit to be an argument of a compiled function."""
    params = floats(problem.params0, "params0")
    hyper = floats(problem.hyper0, "hyper0", dtype_of(params))
    for name in ("inner", "outer"):
        if not callable(loss := getattr(problem, name)):
            raise ValueError(f"{name} must be a function (params, hyper), not {loss!r:.100}.")
    mu = problem.strong_convexity
    if isinstance(mu, int | float) and not mu > 0:
        raise ValueError(f"strong_convexity must be above 0, not {mu}; None estimates it.")
    return Problem(as_pytree(problem.inner), as_pytree(problem.outer), params, hyper, as_pytree(mu))


def snapshot(problem: Problem) -> Problem:
    """Like `prepared`, with each plain function traced afresh and its data moved to the device."""
    _, _, params, hyper, _ = prepared(problem)
    inner, outer = (hoisted(loss, params, hyper) for loss in (problem.inner, problem.outer))
    mu = hoisted(problem.strong_convexity, hyper)
    return jax.tree.map(jnp.asarray, Problem(inner, outer, params, hyper, mu))


def check_output(function: Loss, name: str, params: PyTree, hyper: PyTree) -> None:
    found = jax.eval_shape(lambda: function(params, hyper))
    shapes = jax.tree.map(jnp.shape, found)
    if isinstance(function, Equation):
        if shapes != (wanted := jax.tree.map(jnp.shape, params)):
            raise ValueError(f"An Equation must return the shapes of params, {wanted}: {shapes}.")
    elif getattr(found, "shape", None) != ():
        hint = ", or wrap a residual in bilevel.Equation" if name == "inner" else ""
        raise ValueError(f"{name} must return one number, not shape {shapes}; sum it{hint}.")


def needs_x64(problem: Problem) -> bool:
    """Whether float64 is on, or was when the problem's params were made."""
    arrays = [leaf for leaf in jax.tree.leaves(problem.params0) if isinstance(leaf, Array)]
    return jnp.result_type(float) == jnp.float64 or any(a.dtype == jnp.float64 for a in arrays)
