"""HOAG from start to finish."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lazygp_jax.bilevel.descent import HoagInfo, HoagOptions, HoagState, hoag_init, hoag_step
from lazygp_jax.bilevel.problem import Loss, Problem, PyTree, needs_x64, snapshot
from lazygp_jax.bilevel.solves import Solver, check_number
from lazygp_jax.numerics.convergence import Status
from lazygp_jax.numerics.precision import enable_x64

_MAX_REJECTIONS = 10  # in a row, after which the run gives up


class HoagResult(NamedTuple):
    hyper: PyTree
    params: PyTree
    value: float  # the outer loss at these, or NaN if no point could be evaluated
    converged: bool  # hyper has settled, and both solves there met their tolerance
    message: str
    history: HoagInfo  # NumPy arrays with a row for each step


def _solved(info: HoagInfo) -> bool:
    return bool(info.inner.converged and info.linear.converged)


def _settled(infos: list[HoagInfo], hyper_tolerance: float, n_hyper: int) -> bool:
    needed = 1 if n_hyper == 1 else 2  # in a narrow valley, one short step can be chance
    return len(infos) >= needed and all(
        info.kept and max(info.remaining, 10 * info.tolerance) < hyper_tolerance
        for info in infos[-needed:]
    )


def _without_gradient(infos: list[HoagInfo]) -> list[str]:
    """The parts of hyper whose gradient was exactly 0 at every accepted step."""
    grads = [info.grad for info in infos if info.kept]
    if not grads:
        return []
    is_flat = jax.tree.map(lambda *rows: np.size(rows) > 0 and not np.any(rows), *grads)
    found = jax.tree.leaves_with_path(is_flat)
    return [f"hyper{jax.tree_util.keystr(path)}" for path, flat in found if flat]


def _untuned(names: list[str]) -> str:
    if not names:
        return ""
    return (
        f" The gradient by {', '.join(names)} was always 0, so that was not tuned. The implicit "
        "gradient sees only what moves inner's minimum or enters outer. For a setting of the "
        "solver, such as a learning rate, use method='iterative' or a Study."
    )


def _failures(infos: list[HoagInfo], *, is_own_solver: bool) -> str:
    failed = [(step, info) for step, info in enumerate(infos) if not _solved(info)]
    if not failed:
        return ""
    step, info = failed[-1]
    name, report = ("linear", info.linear) if info.inner.converged else ("inner", info.inner)
    last = report.explain(f"At step {step}, the {name} solve")
    if is_own_solver and name == "inner" and report.status == Status.NOT_CONVERGED:
        last = (
            f"At step {step}, your solver left a residual of {report.residual:.2g} against a "
            f"tolerance of {report.tolerance:.2g}. Let it run for longer."
        )
    return f" A solve failed in {len(failed)} of them. {last}"


def _result(
    state: HoagState, infos: list[HoagInfo], settled: bool, ending: str, options: HoagOptions
) -> HoagResult:
    last = next((info for info in reversed(infos) if info.kept), None)
    sound = last is not None and _solved(last)
    if last is None:
        ending = "Found no finite, trustworthy hypergradient at hyper0"
    untuned = _without_gradient(infos)
    if settled and len(untuned) == len(jax.tree.leaves(state.hyper)):
        ending = "Found no gradient to follow"
    failures = _failures(infos, is_own_solver=options.solver is not None)
    message = f"{ending} after {len(infos)} steps.{_untuned(untuned)}{failures}"
    if untuned or not sound:
        warnings.warn(f"hoag: {message}", RuntimeWarning, stacklevel=3)
    value = np.nan if last is None else float(last.value)
    history = jax.tree.map(lambda *rows: np.stack(rows), *infos)
    return HoagResult(state.hyper, state.params, value, settled and sound, message, history)


def hoag(
    inner: Loss,
    outer: Loss,
    params0: PyTree,
    hyper0: PyTree,
    strong_convexity: float | Callable[[PyTree], Any] | None = None,
    *,
    bounds: tuple[PyTree, PyTree] | None = None,
    max_steps: int = 100,
    hyper_tolerance: float = 1e-2,
    schedule: str = HoagOptions.schedule,
    rule: str = HoagOptions.rule,
    method: str = HoagOptions.method,
    lipschitz: float | None = None,
    solver: Solver | None = None,
    max_iterations: int = HoagOptions.max_iterations,
    damping: float = 0.0,
    callback: Callable[[HoagState, HoagInfo], Any] | None = None,
) -> HoagResult:
    """Minimise `outer(params, hyper)` over hyper, where params minimise `inner(params, hyper)`.

    Steps are of the order of 1 at first, so give penalties and widths as logarithms.

    Args:
        inner: `inner(params, hyper) -> scalar`, or an `Equation`.
        strong_convexity: μ, a lower bound on the inner Hessian, as a number or a function of
            hyper. None estimates it from the last linear solve.
        bounds: (lower, upper), each a number or a pytree like hyper0.
        hyper_tolerance: stop once the gradient calls for no larger change in any hyperparameter.
        schedule: how the solves tighten: "exponential", "quadratic", "cubic" or "exact".
        rule: "secant", or "paper" for the paper's step sizes and absolute tolerances.
        method: "implicit", or "iterative" to differentiate through the inner solver instead.
        lipschitz: C, a bound on the norm of outer's gradient by params. None measures it.
        solver, max_iterations, damping: as for `implicit_argmin`.
        callback: called with the state and info after each step. Returning True ends the run.
    """
    check_number("max_steps", max_steps, whole=True, least=1)
    check_number("hyper_tolerance", hyper_tolerance)
    options = HoagOptions(
        schedule=schedule,
        rule=rule,
        method=method,
        lipschitz=lipschitz,
        solver=solver,
        max_iterations=max_iterations,
        damping=damping,
    )
    problem = Problem(inner, outer, params0, hyper0, strong_convexity)
    with enable_x64(needs_x64(problem)):
        problem = snapshot(problem)
        state, infos = hoag_init(problem, bounds), []
        settled, ending = False, "Reached max_steps"
        for _ in range(max_steps):
            state, info = hoag_step(problem, state, options)
            infos.append(jax.device_get(info))
            settled = _settled(infos, hyper_tolerance, state.proposal.size)
            stopped = callback is not None and bool(callback(state, info))
            collapsed = infos[-1].kept and float(state.stride.radius) < hyper_tolerance / 100
            stuck = collapsed or int(state.misses) >= _MAX_REJECTIONS
            if settled or stopped or stuck:
                ending = "Settled" if settled else "Stopped" if stopped else "Found no way down"
                break
        return _result(state, infos, settled, ending, options)
