"""A bilevel problem as the objective of a study."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lazygp_jax.bilevel import implicit, solves
from lazygp_jax.bilevel.problem import Problem, PyTree, check_output, needs_x64, snapshot
from lazygp_jax.bilevel.solves import Accuracy, SolveOptions, Solver
from lazygp_jax.numerics.convergence import Report
from lazygp_jax.numerics.precision import enable_x64

Params = Mapping[str, Any]


@functools.partial(jax.jit, static_argnames="options")
def _value(problem: Problem, accuracy: Accuracy, options: SolveOptions) -> tuple[Array, Report]:
    inner, outer, params0, hyper, _ = problem
    check_output(outer, "outer", params0, hyper)
    params, report = solves.solve_inner(inner, params0, hyper, accuracy, options)
    return outer(params, hyper), report


@dataclass(frozen=True, eq=False, repr=False)
class _Objective:
    problem: Problem
    to_hyper: Callable[[Params], PyTree] | None
    wrt: Collection[str] | None
    accuracy: Accuracy
    options: SolveOptions
    strict: bool
    x64: bool

    @functools.cached_property
    def _problem(self) -> Problem:
        return snapshot(self.problem)

    def __getstate__(self) -> dict[str, Any]:
        # A JAX array would arrive as float32 in a worker that has not enabled float64.
        on_host = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, Array) else a, self.problem)
        return {k: v for k, v in vars(self).items() if k != "_problem"} | {"problem": on_host}

    def _hyper(self, params: Params) -> PyTree:
        like = self._problem.hyper0
        hyper = dict(params) if self.to_hyper is None else self.to_hyper(params)
        given: Any = jax.tree.structure(hyper)
        if given != jax.tree.structure(like):
            raise ValueError(
                f"The problem's hyperparameters are {jax.tree.structure(like)}, but the trial "
                f"gives {given}. Rename the space's parameters, or map them "
                "with to_hyper."
            )
        return jax.tree.map(lambda h, old: jnp.full_like(old, h), hyper, like)

    def __call__(self, params: Params) -> Any:
        floating = [name for name, value in params.items() if isinstance(value, float)]
        names = floating if self.wrt is None else self.wrt
        if unknown := set(names) - set(params):
            raise ValueError(f"wrt names {sorted(unknown)}, but the trial has {list(params)}.")
        with enable_x64(self.x64):
            point = {name: float(params[name]) for name in names}
            hyper, pull_back = jax.vjp(lambda point: self._hyper({**params, **point}), point)
            problem = self._problem._replace(hyper0=hyper)
            if not names:
                return self._checked(*_value(problem, self.accuracy, self.options))
            found = implicit.compiled_hypergradient(problem, self.accuracy, self.options)
            value = self._checked(found.value, found.inner)
            grad = {name: float(g) for name, g in pull_back(found.grad)[0].items()}
            trusted = bool(found.converged) or not self.strict
        usable = np.isfinite(list(grad.values())).all() and trusted
        return value, grad if usable else {}

    def _checked(self, value: Array, report: Report) -> float:
        if self.strict and not report.converged:
            raise ArithmeticError(report.explain("The inner solve"))
        return float(value)


def study_objective(
    problem: Problem,
    to_hyper: Callable[[Params], PyTree] | None = None,
    *,
    wrt: Collection[str] | None = None,
    solver: Solver | None = None,
    tolerance: float | None = None,
    max_iterations: int = SolveOptions.max_iterations,
    damping: float = 0.0,
    strict: bool = True,
) -> Callable[[Params], Any]:
    """Make `objective(params) -> (value, {name: derivative})` for `Study.optimize`.

    Every trial solves from `problem.params0`, so its result does not depend on earlier ones.
    If the inner solve fails, the objective raises and the trial fails with that reason. If only
    the linear solve fails, the value comes without derivatives.

    Args:
        to_hyper: maps a trial's params to the problem's hyper with `jax.numpy`. Derivatives go
            through it, so they are in the params' own units. None if the two are the same dict.
        wrt: the names to differentiate by; by default, all whose values are floats. With none,
            the objective returns the value alone and skips the linear solve.
        strict: if False, a failed solve still gives its value and derivatives.
        solver, tolerance, max_iterations, damping: as for `implicit_argmin`.
    """
    options = SolveOptions(solver=solver, max_iterations=max_iterations, damping=damping)
    accuracy = implicit.checked_accuracy(tolerance)
    wrt = (wrt,) if isinstance(wrt, str) else wrt
    return _Objective(problem, to_hyper, wrt, accuracy, options, strict, needs_x64(problem))
