"""One step of a search: condition on the results, and maximise a criterion's utility."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax import acquisition, gp
from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.acquisition.maximiser import Maxima, Score
from lazygp_jax.bo.criteria import Criterion
from lazygp_jax.bo.surrogate import EXACT_UP_TO, Evidence, Moments, Posterior, condition
from lazygp_jax.gp import kernels

ANCHORS = 8  # best results to look around, so that one lucky result cannot hold the search


class Outputs(NamedTuple):
    """Each output's evidence, and its state. The last state serves all the outputs left."""

    states: Sequence[gp.State]
    evidence: Sequence[Evidence]

    def posteriors(self) -> list[Posterior]:
        states = self.states
        return [condition(states[min(i, len(states) - 1)], e) for i, e in enumerate(self.evidence)]


class Region(NamedTuple):
    """The part of the domain to search. Only results inside it set the bar."""

    lower: ArrayLike
    upper: ArrayLike
    points: Array | None = None  # the candidates, where constraints rule random ones out
    fixed: ArrayLike | None = None  # the dimensions in which a climb could then break one


def _quantiles(posteriors: Sequence[Posterior], moments: Sequence[Moments]) -> Array:
    return jnp.stack([p.quantiles(*m) for p, m in zip(posteriors, moments, strict=True)], axis=1)


def propose(
    key: Array,
    outputs: Outputs,
    domain: Domain,
    criterion: Criterion,
    region: Region,
    n_starts: int,
) -> Maxima:
    """The utility's maxima, with the quantiles [outputs, 3] of the gaps at each as `aux`."""
    posteriors = outputs.posteriors()
    state, lower, upper = posteriors[0].state, jnp.asarray(region.lower), jnp.asarray(region.upper)
    inside = (state.x >= lower) & (state.x <= upper) | ~domain.is_active(state.x)
    utility, rank = criterion.prepare(posteriors, inside.all(axis=1))

    def if_new(x: Array, scores: Array) -> Array:
        distance = kernels.squared_distance(state.kernel, state.x, x)
        nearest = jnp.min(distance, axis=0, where=state.used[:, None], initial=1)
        return jnp.where(nearest > 1e-13, scores, -jnp.inf)

    def score(x: Array) -> tuple[Array, list[Moments]]:
        moments = [posterior.predict(x) for posterior in posteriors]
        return if_new(x, utility(x, moments)), moments

    def score_near(start: Array) -> Score:
        local = [posterior.near(start) for posterior in posteriors]
        return lambda x: utility(x, [predict(x) for predict in local])

    def by_means(x: Array) -> Array:
        means = [posterior.mean(x) for posterior in posteriors]
        return if_new(x, utility(x, [(mean, jnp.full_like(mean, 0.01)) for mean in means]))

    rank = jnp.where(jnp.arange(state.capacity) < outputs.evidence[0].observed, rank, jnp.inf)
    ranked = jax.lax.top_k(-rank.astype(jnp.float32), min(ANCHORS, state.capacity))[1]
    ranked = jnp.where(jnp.isfinite(rank[ranked]), ranked, ranked[0])
    small = state.capacity <= EXACT_UP_TO
    maxima = acquisition.maximize(
        key,
        score,
        domain._replace(lower=lower, upper=upper),
        anchors=state.x[ranked],
        n_candidates=min(2**16 // state.capacity, 512) if small else 256,
        n_starts=n_starts,
        n_steps=20 if state.capacity < EXACT_UP_TO else 12,
        shortlist=None if small else (by_means, 64),
        score_near=score_near,
        has_aux=True,
        points=region.points,
        fixed=region.fixed,
    )
    return maxima._replace(aux=_quantiles(posteriors, maxima.aux))


def inspect(outputs: Outputs, criterion: Criterion | None, x: Array) -> tuple[Array, Array]:
    """The gaps' quantiles [m, outputs, 3] at x, and the criterion's utility [m] if there is one."""
    posteriors = outputs.posteriors()
    moments = [posterior.predict(x) for posterior in posteriors]
    utility = jnp.zeros(len(x), x.dtype)
    if criterion is not None:
        utility = criterion.prepare(posteriors, posteriors[0].state.used).utility(x, moments)
    return _quantiles(posteriors, moments), utility


def expected_gaps(outputs: Outputs) -> Array:
    """The median gap [capacity, outputs] at each result and running trial."""
    return jnp.stack([p.warp.inverse(p.at_rows) for p in outputs.posteriors()], axis=1)
