"""Infill criteria: what makes a point worth trying, given a posterior for each output.

A criterion is a pytree with `prepare`. One wraps another to add a concern, as Optax's
transformations do: feasibility, a prior, or the risk of failure. Every utility is the logarithm of
a gain, so a wrapper adds the logarithm of a probability or a weight.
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

_EXPLORING_BETA = 5.0  # deviations: an escape is for when the model is too sure
# Trials keep to where the nearest success is under half as far as the nearest failure.
_SAFE_RATIO, _STEEPNESS = 0.5, 12.0

Utility = Callable[[Array, Sequence[Moments]], Array]  # of points, and each output's moments there


class Prepared(NamedTuple):
    utility: Utility
    rank: Array  # for each row of the posteriors; the search looks closely around the least


class Criterion(Protocol):
    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        """`eligible` marks the rows that may set the bar."""


class Improvement(NamedTuple):
    """Of one objective, by any function of its mean, its variance and the best so far."""

    acquisition: Partial
    margin: ArrayLike = 0.0  # the least improvement that counts, for EI and PI
    explore: ArrayLike = False  # go by a wide confidence bound instead

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        # With noise the best result is partly luck, so the bar is the best posterior mean.
        means = posteriors[0].at_rows
        allowed = jnp.where(eligible, means, jnp.inf)
        means = jnp.where(allowed.min() < jnp.inf, allowed, means)
        score = self.over(means.min())
        return Prepared(lambda x, moments: score(*moments[0]), means)

    def over(self, best: Array) -> Callable[[Array, Array], Array]:
        usual = functions.log_utility(self.acquisition, best, self.margin)
        wide = functions.log_utility(functions.bound("ucb", beta=_EXPLORING_BETA), best, 0.0)
        return lambda *moments: jnp.where(self.explore, wide(*moments), usual(*moments))


class Hypervolume(NamedTuple):
    """Of several objectives. The boxes, in gaps, tile what the front does not yet dominate."""

    lower: ArrayLike  # [boxes, objectives], like `upper`
    upper: ArrayLike
    rank: ArrayLike
    xi: ArrayLike = 0.0

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        lower, upper = jnp.asarray(self.lower).T, jnp.asarray(self.upper).T
        sides = [
            (p.warp.extended(low), p.warp.extended(high))
            for p, low, high in zip(posteriors, lower, upper, strict=False)
        ]

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            worse = [(mean + self.xi, variance) for mean, variance in moments[: len(sides)]]
            return hypervolume.log_expected_improvement(worse, sides)

        return Prepared(utility, jnp.asarray(self.rank))


class Chebyshev(NamedTuple):
    """Of several objectives, by an acquisition of one: the objective that is furthest from
    passing a corner that the front leaves free."""

    improvement: Improvement
    corner: ArrayLike  # [objectives], in gaps
    rank: ArrayLike

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        corner = jnp.asarray(self.corner)
        bars = jnp.stack([p.warp.extended(c) for p, c in zip(posteriors, corner, strict=False)])
        score = self.improvement.over(jnp.zeros((), corner.dtype))

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            means, variances = (jnp.stack(part) for part in zip(*moments[: len(bars)], strict=True))
            worst = jnp.argmax(short := means - bars[:, None], axis=0)[None]
            return score(short.max(axis=0), jnp.take_along_axis(variances, worst, axis=0)[0])

        return Prepared(utility, jnp.asarray(self.rank))


class Feasible(NamedTuple):
    """Adds the log probability that each of the last outputs is within its limit, a gap."""

    criterion: Criterion
    limits: ArrayLike
    excess: ArrayLike  # for each row, its largest margin: at most 0 if feasible, NaN if unknown
    rows: ArrayLike | None = None  # each row's place in the constraints' posteriors, if another

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        limits, known = jnp.asarray(self.limits), jnp.asarray(self.excess)
        constrained = posteriors[-len(limits) :]
        bars = [p.warp.extended(limit) for p, limit in zip(constrained, limits, strict=True)]
        excess = sum(jnp.maximum(p.at_rows - b, 0) for p, b in zip(constrained, bars, strict=True))
        if self.rows is not None:
            excess = jnp.where(jnp.asarray(self.rows) < 0, jnp.inf, jnp.asarray(excess)[self.rows])
        feasible = jnp.where(jnp.isnan(known), excess, known) <= 0
        inner = self.criterion.prepare(posteriors, eligible & feasible)

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            pairs = zip(moments[-len(bars) :], bars, strict=True)
            chance = sum(functions.log_probability_of_improvement(*m, bar) for m, bar in pairs)
            # Until a trial is feasible, there is nothing to improve on.
            return chance + jnp.where(feasible.any(), inner.utility(x, moments), 0)

        return Prepared(utility, jnp.where(feasible.any(), inner.rank, excess))


class NearPrior(NamedTuple):
    """AccSMBO's meta-acquisition."""

    criterion: Criterion
    density: Density
    strength: ArrayLike
    domain: Domain

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        inner = self.criterion.prepare(posteriors, eligible)

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            weight = log_weight(log_density(self.density, self.domain, x), self.strength)
            return inner.utility(x, moments) + weight

        return inner._replace(utility=utility)


class Succeeding(NamedTuple):
    """Adds the log probability of success, by a nearest-neighbour classifier.

    It has no scale of its own, so a success beside a failure shrinks that failure's reach.
    """

    criterion: Criterion
    failed: ArrayLike  # for each row, like `succeeded`
    succeeded: ArrayLike
    lengthscale: ArrayLike

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        inner, state = self.criterion.prepare(posteriors, eligible), posteriors[0].state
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


class PerCost(NamedTuple):
    """Divides the gain by a run's cost, whose logarithm is taken to be linear in the params."""

    criterion: Criterion
    slopes: ArrayLike

    def prepare(self, posteriors: Sequence[Posterior], eligible: Array) -> Prepared:
        inner = self.criterion.prepare(posteriors, eligible)

        def utility(x: Array, moments: Sequence[Moments]) -> Array:
            return inner.utility(x, moments) - x @ jnp.asarray(self.slopes)

        return inner._replace(utility=utility)
