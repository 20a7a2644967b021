"""The compiled part of a step: warp the results, condition on them, maximise the acquisition."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax import acquisition, gp
from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.acquisition.maximiser import Maxima, Score
from lazygp_jax.gp import kernels, posterior
from lazygp_jax.gp.warp import Warp

Z_95 = 1.959963984540054
_ANCHORS = 8
_EXACT_UP_TO = 256  # above this capacity, only the finalists get an exact variance
_NEIGHBOURS = 48


class Evidence(NamedTuple):
    """The results that go with a state's rows."""

    gap: ArrayLike
    slopes: ArrayLike | None
    observed: ArrayLike  # later rows are running trials
    offset: ArrayLike | None


class Goal(NamedTuple):
    xi: ArrayLike
    beta: ArrayLike


class Belief(NamedTuple):
    state: gp.State
    warp: Warp
    weights: Array
    at_rows: Array  # the posterior mean at each result, and infinity in the other rows
    best: Array  # what a new point has to beat

    def predict(self, x: Array) -> tuple[Array, Array]:
        return gp.predict(self.state, x)

    def mean(self, x: Array) -> Array:
        return posterior.mean_from_weights(self.state, self.weights, x)

    def quantiles(self, mean: Array, variance: Array) -> Array:
        """The gap's 2.5%, 50% and 97.5% quantiles, [m, 3]."""
        steps = jnp.array([-Z_95, 0, Z_95], mean.dtype)
        return self.warp.inverse(mean[:, None] + jnp.sqrt(variance)[:, None] * steps)


def believe(state: gp.State, evidence: Evidence) -> Belief:
    gap = jnp.asarray(evidence.gap)
    is_result = jnp.arange(state.capacity) < evidence.observed
    if state.along is not None:
        is_result &= state.along == kernels.VALUE
    warp = Warp(evidence.offset).standardised(gap, is_result)
    y = warp.targets(gap, evidence.slopes, is_result)
    state = gp.with_values(state, y, known=evidence.observed)
    weights = posterior.mean_weights(state)
    # With noise the best result is partly luck, so the bar is the best posterior mean.
    noise = kernels.nugget(state.kernel, None, jnp.asarray(state.kernel.variance), state.jitter)
    at_rows = jnp.where(is_result, y - noise * weights, jnp.inf)

    def with_running(row: Array, best: Array) -> Array:
        return jnp.minimum(best, posterior.mean_from_weights(state, weights, state.x[row][None])[0])

    best = jax.lax.fori_loop(evidence.observed, state.size, with_running, at_rows.min())
    return Belief(state, warp, weights, at_rows, best)


def _utility(name: str, goal: Goal, best: Array, mean: Array, variance: Array) -> Array:
    if name == "ucb":
        return acquisition.upper_confidence_bound(mean, variance, goal.beta)
    if name == "pi":
        return acquisition.log_probability_of_improvement(mean, variance, best, goal.xi)
    return acquisition.log_expected_improvement(mean, variance, best, goal.xi)


@functools.partial(jax.jit, static_argnames=("name", "n_starts"))
def propose(
    key_data: Array,
    state: gp.State,
    evidence: Evidence,
    domain: Domain,
    goal: Goal,
    *,
    name: str,
    n_starts: int,
) -> tuple[Maxima, Array]:
    """The acquisition's maxima, and the quantiles of the gap at each."""
    belief = believe(state, evidence)
    utility = functools.partial(_utility, name, goal, belief.best)

    def is_new(x: Array) -> Array:
        distance = kernels.squared_distance(state.kernel, state.x, x)
        return jnp.min(distance, axis=0, where=state.used[:, None], initial=1) > 1e-13

    def score(x: Array) -> Array:
        return jnp.where(is_new(x), utility(*belief.predict(x)), -jnp.inf)

    def score_near(start: Array) -> Score:
        predict: posterior.Predictor = belief.predict
        if state.capacity > _EXACT_UP_TO:
            predict = posterior.local_predictor(belief.state, belief.weights, start, _NEIGHBOURS)
        return lambda x: utility(*predict(x))

    def by_mean(x: Array) -> Array:
        return jnp.where(is_new(x), -belief.mean(x), -jnp.inf)

    ranked = jax.lax.top_k(-belief.at_rows.astype(jnp.float32), _ANCHORS)[1]
    ranked = jnp.where(jnp.isfinite(belief.at_rows[ranked]), ranked, ranked[0])
    small = state.capacity <= _EXACT_UP_TO
    maxima = acquisition.maximize(
        jax.random.wrap_key_data(key_data, impl="threefry2x32"),
        score,
        domain,
        anchors=state.x[ranked],
        n_candidates=2**16 // state.capacity if small else 256,
        n_starts=n_starts,
        n_steps=20 if small else 12,
        shortlist=None if small else (by_mean, 64),
        score_near=score_near,
    )
    return maxima, belief.quantiles(*belief.predict(maxima.x))


@functools.partial(jax.jit, static_argnames="name")
def inspect(
    state: gp.State, evidence: Evidence, goal: Goal, x: Array, *, name: str
) -> tuple[Array, Array]:
    """The gap's quantiles [m, 3] and the acquisition [m] at x."""
    belief = believe(state, evidence)
    moments = belief.predict(x)
    return belief.quantiles(*moments), _utility(name, goal, belief.best, *moments)
