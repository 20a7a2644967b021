"""The surrogate: from a factor and the results that go with its rows to a posterior."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax import gp
from lazygp_jax.gp import fitting, kernels, multikernel, posterior
from lazygp_jax.gp.warp import Warp

Z_95 = 1.959963984540054
EXACT_UP_TO = 256  # above this capacity, only the finalists get an exact variance
FIRST_OFFSET = 1.5  # a small one makes the best trial a narrow pit, which the search only polishes
_NEIGHBOURS = 48  # rows whose variance guides a climb; further ones hardly lower it
_LENGTHSCALE_DEVIATION = 1.0  # of its logarithm: in real jobs a few parameters matter far the most

Moments = tuple[Array, Array]


def priors(typical_lengthscale: ArrayLike) -> gp.Priors:
    return gp.Priors(
        lengthscale=fitting.PooledLogNormal(typical_lengthscale, _LENGTHSCALE_DEVIATION, 0.45),
        variance=gp.LogNormal(3.0, 1.0),  # the trials so far have seen only part of the range
        noise=gp.LogNormal(3e-3, 2.5),
        slope_noise=gp.LogNormal(1e-2, 4.0),
        offset=gp.LogNormal(FIRST_OFFSET, 1.2),
        uncertainty_scale=gp.LogNormal(0.1, 1.0),
    )


def fit(
    kernel: gp.Kernel, offset: ArrayLike | None, x: Array, gap: Array, **how: object
) -> fitting.Fit:
    """The kernel and the warp, fitted together."""
    return gp.fit(kernel, x, gap, warp=Warp(offset), **how)


class Evidence(NamedTuple):
    """One output's results, for the rows of a state."""

    gap: ArrayLike
    observed: ArrayLike  # later rows are running trials
    offset: ArrayLike | None  # the warp's
    slopes: ArrayLike | None = None  # for the rows that are derivatives
    gradients: ArrayLike | None = None  # [capacity, d], for the multi-kernel surrogate
    counted: ArrayLike | None = None  # the rows whose gap is a result, and not a stand-in for one


class Posterior(NamedTuple):
    """Of one output, in warped units."""

    state: gp.State
    warp: Warp
    weights: Array
    trend: Array | None  # the multi-kernel surrogate's weights
    at_rows: Array  # the mean at each result and running trial, and infinity in the other rows

    def _trend(self, x: Array) -> ArrayLike:
        return 0.0 if self.trend is None else multikernel.trend(self.state, self.trend, x)

    def predict(self, x: Array) -> Moments:
        mean, variance = gp.predict(self.state, x)
        return mean + self._trend(x), variance

    def mean(self, x: Array) -> Array:
        return posterior.mean_from_weights(self.state, self.weights, x) + self._trend(x)

    def near(self, centre: Array) -> Callable[[Array], Moments]:
        """A cheap stand-in for `predict` around a point."""
        if self.state.capacity <= EXACT_UP_TO:
            return self.predict
        local = posterior.neighbourhood(self.state, centre, _NEIGHBOURS)
        return lambda x: (self.mean(x), gp.predict(local, x)[1])

    def quantiles(self, mean: Array, variance: Array) -> Array:
        """The gap's 2.5%, 50% and 97.5% quantiles, [m, 3]."""
        steps = jnp.array([-Z_95, 0, Z_95], mean.dtype)
        return self.warp.inverse(mean[:, None] + jnp.sqrt(variance)[:, None] * steps)


def condition(state: gp.State, evidence: Evidence) -> Posterior:
    """Warp the results and condition on them, in O(n²): the factor does not depend on them."""
    gap = jnp.asarray(evidence.gap)
    is_value = jnp.arange(state.capacity) < evidence.observed
    if state.along is not None:
        is_value &= state.along == kernels.VALUE
    is_result = is_value if evidence.counted is None else is_value & evidence.counted
    warp = Warp(evidence.offset).standardised(gap, is_result)
    y = residual = warp.targets(gap, evidence.slopes, is_value)
    trend = None
    if evidence.gradients is not None:
        slopes = warp.slope(gap)[:, None] * evidence.gradients
        trend = multikernel.fit_trend(state, y, slopes, is_value)
        y = multikernel.trend(state, trend, state.x) + state.kernel.mean
        residual = jnp.full_like(y, state.kernel.mean)  # the GP is left only the variance
    state = gp.with_values(state, residual, known=evidence.observed)
    weights, variance = posterior.mean_weights(state), kernels.prior_variance(state.kernel, state.x)
    noise = kernels.nugget(state.kernel, None, variance, state.jitter, state.uncertainty)
    at_results = jnp.where(is_result, y - noise * weights, jnp.inf)
    found = Posterior(state, warp, weights, trend, at_results)

    def with_running(row: Array, means: Array) -> Array:
        return means.at[row].set(found.mean(state.x[row][None])[0])

    at_rows = jax.lax.fori_loop(evidence.observed, state.size, with_running, at_results)
    return found._replace(at_rows=at_rows)
