"""The compiled part of a step: warp the results, condition on them, maximise the acquisition."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax import acquisition, gp
from lazygp_jax.acquisition.density import Density, log_density, log_weight
from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.acquisition.maximiser import Maxima, Score
from lazygp_jax.gp import kernels, multikernel, posterior
from lazygp_jax.gp.warp import Warp
from lazygp_jax.search.compilation import as_key, quick_jit

Z_95 = 1.959963984540054
_ANCHORS = 8
_EXACT_UP_TO = 256  # above this capacity, only the finalists get an exact variance
_NEIGHBOURS = 48
_EXPLORING_BETA = 5.0


class Evidence(NamedTuple):
    """The results that go with a state's rows."""

    gap: ArrayLike
    slopes: ArrayLike | None
    observed: ArrayLike  # later rows are running trials
    offset: ArrayLike | None
    gradients: ArrayLike | None  # [capacity, d], for the multi-kernel surrogate


class Goal(NamedTuple):
    xi: ArrayLike
    beta: ArrayLike
    prior: Density | None
    prior_strength: ArrayLike
    lower: ArrayLike  # the part of the domain to search; only results inside it set the bar
    upper: ArrayLike
    explore: ArrayLike

    def contains(self, x: Array) -> Array:
        return jnp.all((x >= self.lower) & (x <= self.upper), axis=-1)


class Belief(NamedTuple):
    state: gp.State
    warp: Warp
    weights: Array
    trend: Callable[[Array], ArrayLike]
    at_rows: Array  # the posterior mean at each result, and infinity in the other rows

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, variance = gp.predict(self.state, x)
        return mean + self.trend(x), variance

    def mean(self, x: Array) -> Array:
        return posterior.mean_from_weights(self.state, self.weights, x) + self.trend(x)

    def quantiles(self, mean: Array, variance: Array) -> Array:
        """The gap's 2.5%, 50% and 97.5% quantiles, [m, 3]."""
        steps = jnp.array([-Z_95, 0, Z_95], mean.dtype)
        return self.warp.inverse(mean[:, None] + jnp.sqrt(variance)[:, None] * steps)


def _believe(state: gp.State, evidence: Evidence) -> Belief:
    gap = jnp.asarray(evidence.gap)
    is_result = jnp.arange(state.capacity) < evidence.observed
    if state.along is not None:
        is_result &= state.along == kernels.VALUE
    warp = Warp(evidence.offset).standardised(gap, is_result)
    y = warp.targets(gap, evidence.slopes, is_result)
    trend: Callable[[Array], ArrayLike] = lambda x: 0.0  # noqa: E731
    if evidence.gradients is not None:
        slopes = warp.slope(gap)[:, None] * evidence.gradients
        alpha = multikernel.fit_trend(state, y, slopes, is_result)
        trend = functools.partial(multikernel.trend, state, alpha)
    state = gp.with_values(state, y - trend(state.x), known=evidence.observed)
    weights = posterior.mean_weights(state)
    noise = kernels.nugget(state.kernel, None, jnp.asarray(state.kernel.variance), state.jitter)
    return Belief(state, warp, weights, trend, jnp.where(is_result, y - noise * weights, jnp.inf))


def _utility(
    name: str, belief: Belief, observed: ArrayLike, domain: Domain, goal: Goal
) -> Callable[[Array, Array, Array], Array]:
    """The acquisition, as a function of points and the mean and variance there."""

    def with_running(row: Array, best: Array) -> Array:
        x = belief.state.x[row]
        return jnp.where(goal.contains(x), jnp.minimum(best, belief.mean(x[None])[0]), best)

    # With noise the best result is partly luck, so the bar is the best posterior mean.
    best = jax.lax.fori_loop(observed, belief.state.size, with_running, belief.at_rows.min())

    def utility(x: Array, mean: Array, variance: Array) -> Array:
        if name == "ucb":
            value = acquisition.upper_confidence_bound(mean, variance, goal.beta)
        elif name == "pi":
            value = acquisition.log_probability_of_improvement(mean, variance, best, goal.xi)
        else:
            value = acquisition.log_expected_improvement(mean, variance, best, goal.xi)
        bound = acquisition.upper_confidence_bound(mean, variance, _EXPLORING_BETA)
        value = jnp.where(goal.explore, bound, value)
        if goal.prior is None:
            return value
        return value + log_weight(log_density(goal.prior, domain, x), goal.prior_strength)

    return utility


@functools.partial(quick_jit, static_argnames=("name", "n_starts"))
def propose(
    key_data: Array,
    state: gp.State,
    evidence: Evidence,
    domain: Domain,
    goal: Goal,
    *,
    name: str,
    n_starts: int,
) -> Maxima:
    """The acquisition's maxima, with the quantiles of the gap at each as `aux`."""
    belief = _believe(state, evidence)
    inside = jnp.where(goal.contains(state.x), belief.at_rows, jnp.inf)
    belief = belief._replace(at_rows=jnp.where(inside.min() < jnp.inf, inside, belief.at_rows))
    utility = _utility(name, belief, evidence.observed, domain, goal)

    def is_new(x: Array) -> Array:
        distance = kernels.squared_distance(state.kernel, state.x, x)
        return jnp.min(distance, axis=0, where=state.used[:, None], initial=1) > 1e-13

    def score(x: Array) -> tuple[Array, tuple[Array, Array]]:
        moments = belief.predict(x)
        return jnp.where(is_new(x), utility(x, *moments), -jnp.inf), moments

    def score_near(start: Array) -> Score:
        if state.capacity <= _EXACT_UP_TO:
            return lambda x: utility(x, *belief.predict(x))
        local = posterior.neighbourhood(state, start, _NEIGHBOURS)
        return lambda x: utility(x, belief.mean(x), gp.predict(local, x)[1])

    def by_mean(x: Array) -> Array:
        return jnp.where(is_new(x), -belief.mean(x), -jnp.inf)

    ranked = jax.lax.top_k(-belief.at_rows.astype(jnp.float32), _ANCHORS)[1]
    ranked = jnp.where(jnp.isfinite(belief.at_rows[ranked]), ranked, ranked[0])
    small = state.capacity <= _EXACT_UP_TO
    maxima = acquisition.maximize(
        as_key(key_data),
        score,
        domain._replace(lower=jnp.asarray(goal.lower), upper=jnp.asarray(goal.upper)),
        anchors=state.x[ranked],
        n_candidates=2**16 // state.capacity if small else 256,
        n_starts=n_starts,
        n_steps=20 if state.capacity < _EXACT_UP_TO else 12,
        shortlist=None if small else (by_mean, 64),
        score_near=score_near,
        has_aux=True,
    )
    return maxima._replace(aux=belief.quantiles(*maxima.aux))


@functools.partial(quick_jit, static_argnames="name")
def inspect(
    state: gp.State, evidence: Evidence, domain: Domain, goal: Goal, x: Array, *, name: str
) -> tuple[Array, Array]:
    """The gap's quantiles [m, 3] and the acquisition [m] at x."""
    belief = _believe(state, evidence)
    moments = belief.predict(x)
    utility = _utility(name, belief, evidence.observed, domain, goal)
    return belief.quantiles(*moments), utility(x, *moments)
