"""HOAG (Pedregosa, 2016) as a pure init and step: projected descent on inexact hypergradients."""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from lazygp_jax.bilevel import solves
from lazygp_jax.bilevel.problem import Problem, PyTree, prepared
from lazygp_jax.bilevel.solves import Accuracy, Hypergradient, Sensitivity, flat
from lazygp_jax.bilevel.state import HoagState, Point, Secant, StepSize
from lazygp_jax.bilevel.step_rules import RULES, TOLERANCE_PER_STEP, StepRule, backtrack
from lazygp_jax.numerics.convergence import Report, Status
from lazygp_jax.numerics.vectors import norm, select

_FIRST_TOLERANCE, _LEAST_TOLERANCE = 0.1, 1e-12
_SCHEDULES = {
    "exponential": lambda k: _FIRST_TOLERANCE * 0.9 ** (k - 1),
    "quadratic": lambda k: _FIRST_TOLERANCE / k**2,
    "cubic": lambda k: _FIRST_TOLERANCE / k**3,
    "exact": jnp.zeros_like,
}
_CHOICES: dict[str, Collection[str]] = {
    "schedule": _SCHEDULES,
    "rule": RULES,
    "method": ("implicit", "iterative"),
}


@dataclass(frozen=True, kw_only=True)
class HoagOptions(solves.SolveOptions):
    """The fixed choices of a run. `hoag` explains each."""

    schedule: str = "exponential"
    rule: str = "secant"
    method: str = "implicit"
    lipschitz: float | None = None
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")
        if self.lipschitz is not None:
            solves.check_number("lipschitz", self.lipschitz)


class HoagInfo(NamedTuple):
    """What one step evaluated, and what it found there."""

    hyper: PyTree
    value: Array
    grad: PyTree
    tolerance: Array
    kept: Array  # whether the state moved to this point
    remaining: Array  # the largest change in a hyperparameter that the gradient now calls for
    inner: Report
    linear: Report


def _flat_bounds(bounds: Any, hyper: PyTree) -> list[Array]:
    def spread(bound: Any, part: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, bound), part)

    try:
        lower, upper = (-jnp.inf, jnp.inf) if bounds is None else bounds
        ends = [flat(jax.tree.map(spread, end, hyper)) for end in (lower, upper)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number or a pytree like hyper0, "
            f"not {bounds!r:.200}."
        ) from error
    ordered = jnp.all(ends[0] <= ends[1])
    if not isinstance(ordered, jax.core.Tracer) and not ordered:
        raise ValueError(f"Each lower bound must be at most its upper one: {bounds!r:.200}.")
    return ends


@jax.jit
def _init(params: PyTree, hyper: PyTree, lower: Array, upper: Array) -> HoagState:
    start, unravel = ravel_pytree(hyper)
    start, x = jnp.clip(start, lower, upper), flat(params)
    zero, infinity = jnp.zeros((), start.dtype), jnp.full((), jnp.inf, start.dtype)
    return HoagState(
        hyper=unravel(start),
        params=params,
        point=Point(start, infinity, jnp.zeros_like(start), zero, zero),
        adjoint=jnp.zeros_like(x),
        trend=Secant(*map(jnp.zeros_like, (start, x, x))),
        curvature=infinity,
        proposal=start,
        stride=StepSize(zero + 1, zero + 1),
        tolerance=zero + TOLERANCE_PER_STEP / 10,
        lower=lower,
        upper=upper,
        n_steps=jnp.int32(0),
        misses=jnp.int32(0),
    )


def hoag_init(problem: Problem, bounds: tuple[PyTree, PyTree] | None = None) -> HoagState:
    """The state before the first step, with hyper0 projected into the bounds."""
    problem = prepared(problem)
    return _init(problem.params0, problem.hyper0, *_flat_bounds(bounds, problem.hyper0))


@functools.partial(jax.jit, static_argnames=("schedule", "rule"))
def _tolerance(n_steps: Array, needed: Array, schedule: str, rule: str) -> Array:
    scheduled = _SCHEDULES[schedule]((n_steps + 1).astype(needed.dtype))
    return jnp.maximum(RULES[rule].tolerance(scheduled, needed), _LEAST_TOLERANCE)


def _evaluate(
    problem: Problem, state: HoagState, hyper: PyTree, tolerance: Array, options: HoagOptions
) -> tuple[Hypergradient, Sensitivity, Point]:
    mu: Any = problem.strong_convexity
    mu = state.curvature if mu is None else mu(hyper) if callable(mu) else mu
    rule, given = RULES[options.rule], options.lipschitz
    if options.method == "iterative":
        found, sensitivity = solves.iterative_gradient(problem, hyper, Accuracy(), options)
    else:
        accuracies = rule.accuracies(state, tolerance, mu)
        found, sensitivity = solves.implicit_gradient(
            problem, *rule.warm_starts(state), hyper, accuracies, options
        )
    value, value_error = rule.value(found, sensitivity, tolerance, mu, given)
    lipschitz = sensitivity.slope if given is None else given
    grad_error = (lipschitz + jnp.minimum(lipschitz, 1)) * tolerance
    point = Point(state.proposal, value, flat(found.grad), value_error, grad_error)
    return found, sensitivity, jax.tree.map(lambda a: a.astype(tolerance.dtype), point)


def _propose(state: HoagState, rule: StepRule) -> tuple[HoagState, Array]:
    """The next point and its tolerance, and how far the gradient would have it go."""
    point, step = state.point, state.stride
    wanted = jnp.clip(point.hyper - step.size * point.grad, state.lower, state.upper)
    remaining = jnp.max(jnp.abs(wanted - point.hyper))
    length = jnp.where(rule.resolves(state), 0, jnp.minimum(remaining, step.radius))
    shortened = point.hyper + length / remaining * (wanted - point.hyper)
    proposal = jnp.where(remaining > length, shortened, wanted)
    tolerance = jnp.clip(TOLERANCE_PER_STEP * length, state.tolerance / 10, TOLERANCE_PER_STEP)
    return state._replace(proposal=proposal, tolerance=tolerance), remaining


@functools.partial(jax.jit, static_argnames="options")
def _step(
    problem: Problem, state: HoagState, tolerance: Array, options: HoagOptions
) -> tuple[HoagState, HoagInfo]:
    hyper = ravel_pytree(state.hyper)[1](state.proposal)
    found, sensitivity, new = _evaluate(problem, state, hyper, tolerance, options)

    # A solve that ran out of iterations still points the way, and the next one resumes it.
    worst = jnp.maximum(found.inner.status, found.linear.status)
    usable = (worst <= Status.NOT_CONVERGED) & jnp.isfinite(new.value + norm(new.grad))
    old, first = state.point, jnp.isinf(state.point.value)
    rule = RULES[options.rule]
    kept, step = rule.update(state.stride, old, new)
    step = select(usable, step, backtrack(state.stride, old, new))
    step = select(first, rule.first_step(new), step)
    kept = usable & (kept | first)
    point = select(kept, new, old)

    misses = jnp.where(kept, 0, state.misses + 1)
    curvature = (sensitivity.slope / norm(sensitivity.adjoint)).astype(tolerance.dtype)
    resume = kept | (first & (found.inner.status != Status.NOT_FINITE))
    change = flat(found.params) - flat(state.params)
    secant = Secant(new.hyper - old.hyper, change, sensitivity.adjoint - state.adjoint)
    state = state._replace(
        trend=select(kept, secant, state.trend),
        hyper=select(kept, hyper, state.hyper),
        params=select(resume, found.params, state.params),
        point=point,
        adjoint=jnp.where(kept, sensitivity.adjoint, state.adjoint),
        curvature=jnp.where(kept & (curvature > 0), curvature, state.curvature),
        stride=step,
        tolerance=tolerance,
        n_steps=state.n_steps + 1,
        misses=misses,
    )
    state, remaining = _propose(state, rule)
    return state, HoagInfo(
        hyper, found.value, found.grad, tolerance, kept, remaining, found.inner, found.linear
    )


def hoag_step(
    problem: Problem, state: HoagState, options: HoagOptions | None = None
) -> tuple[HoagState, HoagInfo]:
    """Evaluate the proposed hyper to this step's tolerance, and propose the next."""
    options = options or HoagOptions()
    tolerance = _tolerance(state.n_steps, state.tolerance, options.schedule, options.rule)
    shared = replace(options, schedule=HoagOptions.schedule)  # one compilation serves them all
    return _step(prepared(problem), state, tolerance, shared)
