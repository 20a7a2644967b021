"""Goals: what makes a point worth trying, given a posterior for each output.

A goal is a pytree with `prepare`. One goal wraps another to add a concern, as Optax's
transformations do: feasibility, a prior, or the risk of failure.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from lazygp_jax.acquisition import functions, hypervolume
from lazygp_jax.acquisition.density import Density, log_density, log_weight
from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.bo.surrogate import Moments, Posterior
from lazygp_jax.gp import kernels

_EXPLORING_BETA = 5.0
# Trials keep to where the nearest success is under half as far as the nearest failure.
_SAFE_RATIO, _STEEPNESS = 0.5, 12.0

Utility = Callable[[Array, Sequence[Moments]], Array]  # of points, and each output's moments there


class Prepared(NamedTuple):
    utility: Utility
    promise: Array  # for each row of the posteriors; the search looks closely around the least


class Goal(Protocol):
    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        """`eligible` marks the rows that may set the bar."""


class Improvement(NamedTuple):
    """Of one objective, by any function of its mean, its variance and the best so far."""

    acquisition: Partial
    explore: ArrayLike = False  # go by a wide confidence bound instead

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        # With noise the best result is partly luck, so the bar is the best posterior mean.
        means = posteriors[0].at_rows
        allowed = jnp.where(eligible, means, jnp.inf)
        means = jnp.where(allowed.min() < jnp.inf, allowed, means)
        best = means.min()

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            score = jnp.asarray(self.acquisition(*moments[0], best))
            if score.shape != (len(x),):
                raise ValueError(
                    "An acquisition must return a score for each entry of `mean`, not an array of "
                    f"shape {score.shape}."
                )
            wide = functions.upper_confidence_bound(*moments[0], _EXPLORING_BETA)
            return jnp.where(self.explore, wide, score)

        return Prepared(utility, means)


class Hypervolume(NamedTuple):
    """Of several objectives. The boxes, in gaps, tile what the front does not yet dominate."""

    lower: ArrayLike  # [boxes, objectives], like `upper`
    upper: ArrayLike
    promise: ArrayLike

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        lower, upper = jnp.asarray(self.lower).T, jnp.asarray(self.upper).T
        sides = [
            (p.warp.extended(low), p.warp.extended(high), high - low)
            for p, low, high in zip(posteriors, lower, upper, strict=False)
        ]

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            return hypervolume.log_expected_improvement(moments[: len(sides)], sides)

        return Prepared(utility, jnp.asarray(self.promise))


class Feasible(NamedTuple):
    """Adds the log probability that each of the last outputs is within its limit, a gap."""

    goal: Goal
    limits: ArrayLike
    excess: ArrayLike  # for each row, its largest margin: at most 0 if feasible, NaN if unknown

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        limits, known = jnp.asarray(self.limits), jnp.asarray(self.excess)
        constrained = posteriors[-len(limits) :]
        bars = [p.warp.extended(limit) for p, limit in zip(constrained, limits, strict=True)]
        excess = sum(jnp.maximum(p.at_rows - b, 0) for p, b in zip(constrained, bars, strict=True))
        feasible = jnp.where(jnp.isnan(known), excess, known) <= 0
        inner = self.goal.prepare(posteriors, eligible & feasible)

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            pairs = zip(moments[-len(bars) :], bars, strict=True)
            chance = sum(functions.log_probability_of_improvement(*m, bar) for m, bar in pairs)
            # Until a trial is feasible, there is nothing to improve on.
            return chance + jnp.where(feasible.any(), inner.utility(x, moments), 0)

        return Prepared(utility, jnp.where(feasible.any(), inner.promise, excess))


class NearPrior(NamedTuple):
    """AccSMBO's meta-acquisition."""

    goal: Goal
    density: Density
    strength: ArrayLike
    domain: Domain

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        inner = self.goal.prepare(posteriors, eligible)

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            weight = log_weight(log_density(self.density, self.domain, x), self.strength)
            return inner.utility(x, moments) + weight

        return inner._replace(utility=utility)


class Succeeding(NamedTuple):
    """Adds the log probability of success, by a nearest-neighbour classifier.

    It has no scale of its own, so a success beside a failure shrinks that failure's reach.
    """

    goal: Goal
    failed: ArrayLike  # for each row, like `succeeded`
    succeeded: ArrayLike
    lengthscale: ArrayLike

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        inner, state = self.goal.prepare(posteriors, eligible), posteriors[0].state
        metric = state.kernel.replace(lengthscale=self.lengthscale)

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            squared = kernels.squared_distance(metric, x, state.x) + 1e-20
            success, failure = (
                0.5 * jnp.log(jnp.min(jnp.where(rows, squared, 1e20), axis=1))
                for rows in (self.succeeded, self.failed)
            )
            odds = _STEEPNESS * (failure - success + jnp.log(_SAFE_RATIO))
            return inner.utility(x, moments) + jax.nn.log_sigmoid(odds)

        return inner._replace(utility=utility)
