"""Builds a study's criterion: a chain whose links each wrap the one before, as in Optax."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.acquisition import functions
from lazygp_jax.acquisition.density import Density
from lazygp_jax.bo import criteria, proposal, recipe
from lazygp_jax.bo.criteria import Criterion
from lazygp_jax.core.history import History
from lazygp_jax.numerics.arrays import padded
from lazygp_jax.runtime.jit import quick_jit
from lazygp_jax.search import fronts, prior
from lazygp_jax.search.options import Options
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.proposers.move import Move
from lazygp_jax.search.surrogates.model import Conditioned, Model

_expected_gaps = quick_jit(proposal.expected_gaps)


class Step(NamedTuple):
    history: History
    seen: Conditioned
    move: Move


Link = Callable[[Criterion, Step], Criterion]


def _over_the_front(problem: Problem, by_volume: bool, inner: Any, step: Step) -> Criterion:
    seen, k = step.seen, problem.n_objectives
    data, dtype = seen.data, seen.dtype
    # The model's medians, which discount a lucky result and stand in for running trials.
    gaps = np.asarray(_expected_gaps(seen.outputs), float)[: len(data.x) + len(data.running)]
    margins = seen.losses(gaps)[:, k:]
    margins[: len(data.x)] = data.outputs[:, k:]
    limits = np.array(problem.thresholds or [None] * k, float)
    limits = np.array([r.scale.gap(limit) for r, limit in zip(seen.rows, limits, strict=False)])
    feasible = np.asarray((margins <= 0).all(axis=1))
    # To aim at a far corner would be to ask for nothing of the other objectives.
    lower, upper, rank = fronts.cells(gaps[:, :k], feasible, limits, is_wide=by_volume)
    rank = padded(rank, seen.capacity, dtype, np.inf)
    if by_volume:
        xi = inner.acquisition.keywords["xi"]
        return criteria.Hypervolume(lower.astype(dtype), upper.astype(dtype), rank, xi)
    corners = upper[(upper > lower).all(axis=1)]
    return criteria.Chebyshev(inner, corners[len(gaps) % len(corners)].astype(dtype), rank)


def _feasible(n_objectives: int, inner: Criterion, step: Step) -> Criterion:
    seen = step.seen
    limits = [rows.scale.gap(np.float64(0)) for rows in seen.rows[n_objectives:]]
    worst = np.sign(seen.data.outputs[:, n_objectives:].max(axis=1))
    excess = seen.by_row(worst, seen.dtype, np.nan)
    return criteria.Feasible(inner, np.array(limits, seen.dtype), excess, seen.result_of_row())


def _near_prior(past: prior.Prior, options: Options, model: Model) -> Link:
    density = Density(*map(model.constant, (past.centres, past.bandwidth, prior.CONCENTRATION)))
    strength = prior.schedule(options)

    def link(inner: Criterion, step: Step) -> Criterion:
        if step.move.frame:  # by then the prior has faded
            return inner
        weight = model.dtype.type(strength(step.history.epoch()))
        return criteria.NearPrior(inner, density, weight, model.domain)

    return link


def _succeeding(metric: np.ndarray, inner: Criterion, step: Step) -> Criterion:
    seen, failed = step.seen, step.seen.data.failed
    if not failed.any():
        return inner
    return criteria.Succeeding(inner, seen.by_row(failed, bool), seen.by_row(~failed, bool), metric)


def chain(
    problem: Problem, options: Options, model: Model, past: prior.Prior | None
) -> Callable[[Step], Criterion]:
    number = model.dtype.type
    settings = {"xi": number(options.xi), "beta": number(options.beta)}
    acquisition = functions.bound(options.part("acquisition"), **settings)
    links: list[Link] = []
    if problem.n_objectives > 1:
        links.append(functools.partial(_over_the_front, problem, options.acquisition == "ei"))
    if problem.n_constraints:
        links.append(functools.partial(_feasible, problem.n_objectives))
    if past:
        links.append(_near_prior(past, options, model))
    metric = recipe.typical_lengthscale(problem.space.categorical, 1).astype(number)
    links.append(functools.partial(_succeeding, metric))

    def criterion(step: Step) -> Criterion:
        found: Criterion = criteria.Improvement(
            acquisition, number(step.move.margin), np.bool_(step.move.explore)
        )
        for link in links:
            found = link(found, step)
        return found

    return criterion
