"""The links of a study's criterion. Each wraps the one before, as Optax's transformations do.

A link's builder gives None if the study has no use for it. The presets name the builders, so JAX is
imported only inside them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core.history import History
from lazygp_jax.numerics.arrays import padded
from lazygp_jax.search import costs, fronts, prior
from lazygp_jax.search.acquisition.move import Move
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.settings import Options

if TYPE_CHECKING:
    from lazygp_jax.bo.criteria import Criterion
    from lazygp_jax.search.surrogates.model import Conditioned, Model


class LinkSetup(NamedTuple):
    problem: Problem
    options: Options
    model: Model
    prior: prior.Prior | None


class Step(NamedTuple):
    history: History
    seen: Conditioned
    move: Move


Link = Callable[["Criterion", Step], "Criterion"]


def over_the_front(setup: LinkSetup) -> Link | None:
    from lazygp_jax.bo import criteria

    k = setup.problem.n_objectives
    by_volume = setup.options.acquisition == "ei"
    thresholds = np.array(setup.problem.thresholds or [None] * k, float)

    def link(inner: Any, step: Step) -> Criterion:
        seen = step.seen
        # The model's medians, which discount a lucky result and stand in for running trials.
        gaps = seen.expected_gaps()
        margins = seen.losses(gaps)[:, k:]
        margins[: len(seen.data.x)] = seen.data.outputs[:, k:]
        is_feasible = np.asarray((margins <= 0).all(axis=1))
        limits = np.array([seen.rows[j].scale.gap(thresholds[j]) for j in range(k)])
        # To aim at a far corner would be to ask for nothing of the other objectives.
        lower, upper, rank = fronts.cells(gaps[:, :k], is_feasible, limits, is_wide=by_volume)
        rank = padded(rank, seen.capacity, seen.dtype, np.inf)
        if by_volume:
            xi = inner.acquisition.keywords["xi"]
            return criteria.Hypervolume(
                lower.astype(seen.dtype), upper.astype(seen.dtype), rank, xi
            )
        corners = upper[(upper > lower).all(axis=1)]
        corner = corners[len(gaps) % len(corners)]
        return criteria.Chebyshev(inner, corner.astype(seen.dtype), rank)

    return link if k > 1 else None


def feasible(setup: LinkSetup) -> Link | None:
    from lazygp_jax.bo import criteria

    k = setup.problem.n_objectives

    def link(inner: Criterion, step: Step) -> Criterion:
        seen = step.seen
        limits = np.array([rows.scale.gap(np.float64(0)) for rows in seen.rows[k:]], seen.dtype)
        worst = np.sign(seen.data.outputs[:, k:].max(axis=1))
        excess = seen.by_row(worst, seen.dtype, np.nan)
        return criteria.Feasible(inner, limits, excess, seen.result_of_row())

    return link if setup.problem.n_constraints else None


def near_prior(setup: LinkSetup) -> Link | None:
    from lazygp_jax.acquisition.density import Density
    from lazygp_jax.bo import criteria

    if setup.prior is None:
        return None
    model = setup.model
    bumps = setup.prior.centres, setup.prior.bandwidth, prior.CONCENTRATION
    density = Density(*map(model.constant, bumps))
    strength = prior.schedule(setup.options)

    def link(inner: Criterion, step: Step) -> Criterion:
        if step.move.frame:  # by then the prior has faded
            return inner
        weight = model.dtype.type(strength(step.history.epoch()))
        return criteria.NearPrior(inner, density, weight, model.domain)

    return link


def succeeding(setup: LinkSetup) -> Link:
    from lazygp_jax.bo import criteria

    metric = recipe.typical_lengthscale(setup.problem.space.categorical, 1)
    metric = metric.astype(setup.model.dtype)

    def link(inner: Criterion, step: Step) -> Criterion:
        failed = step.seen.data.failed
        if not failed.any():
            return inner
        by_row = step.seen.by_row
        return criteria.Succeeding(inner, by_row(failed, bool), by_row(~failed, bool), metric)

    return link


def per_cost(setup: LinkSetup) -> Link:
    from lazygp_jax.bo import criteria

    def link(inner: Criterion, step: Step) -> Criterion:
        # Costs hardly differ within a trust region.
        slopes = None if step.move.frame else costs.log_slopes(step.history)
        if slopes is None:
            return inner
        return criteria.PerCost(inner, slopes.astype(setup.model.dtype))

    return link
