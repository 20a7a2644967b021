"""The model of a run's outcome, and the rule that spends compute by it. See docs/search.md.

These are pure functions of NumPy's arrays or JAX's, and can be jitted. A study calls them with
NumPy's, so that a report never waits for a compilation.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from lazygp_jax.numerics.arrays import AnyArray, namespace

MOST_LOOKS = 25  # a curve is read at this many evenly spaced points
# The prior. A run's standing is expected to last, give or take `_DOUBT` for a whole run to go. That
# belief counts for `_PRIOR_RUNS` complete runs, and the params explain `_BY_PARAMS` of the change.
_DOUBT, _PRIOR_RUNS, _BY_PARAMS = 0.7, 3.0, 0.5
_SLOPE_DOUBT = 0.5  # of the weight on a run's standing, in units of the doubt
_LOGISTIC = 3**0.5 / np.pi  # the scale of a logistic distribution whose deviation is 1
_NODES = np.linspace(-4.0, 4.0, 17)  # of what a later look reveals, in deviations
_WEIGHTS = np.diff(1 / (1 + np.exp(-np.r_[-99, _NODES[1:] - 0.25, 99] / _LOGISTIC)))


@functools.cache
def _filter(looks: int) -> np.ndarray:
    weights = np.zeros((looks, looks))
    for k in range(looks):
        span = np.arange(k // 2, k + 1)
        line = np.column_stack([np.ones(len(span)), np.log((k + 1) / (span + 1))])
        weights[span, k] = np.linalg.pinv(line)[0]
    return weights


def without_spikes(losses: AnyArray) -> AnyArray:
    """The least of each report and the two before it, so that a rise counts once it has lasted."""
    xp = namespace(losses)
    padded = xp.concatenate([losses[:1], losses[:1], losses])
    return xp.minimum(xp.minimum(padded[:-2], padded[1:-1]), losses)


def levels(losses: AnyArray) -> AnyArray:
    """At each look of curves [..., looks], the end of a line in log steps through the last half."""
    return losses @ _filter(losses.shape[-1])


def standing(value: AnyArray, reference: AnyArray, scale: AnyArray) -> AnyArray:
    """How far behind the reference a value is: linear within `scale`, and logarithmic beyond."""
    return namespace(value, reference).arcsinh((value - reference) / scale)


class Regression(NamedTuple):
    """For each look, a GP from a run's params and its standing there to its final standing."""

    inverse: AnyArray  # [n, n], of the part of the covariance that all looks share
    solved: AnyArray  # [n, looks], that times the standings
    weights: AnyArray  # [n, looks]
    slope: AnyArray  # [looks], like the rest: the weight on the standing
    slope_variance: AnyArray
    variance: AnyArray  # the unit of all other variances


def _covariance(correlation: AnyArray) -> AnyArray:
    return 1 + _BY_PARAMS * correlation  # the 1 is a shift that all runs have in common


def regress(correlation: AnyArray, early: AnyArray, final: AnyArray, to_go: AnyArray) -> Regression:
    """From n complete runs: their params' correlations [n, n], their standings [n, looks] and their
    final ones [n]. `to_go` [looks] is the share of the prior doubt that is left at each look."""
    xp, n = namespace(correlation, early, final), len(final)
    inverse = xp.linalg.inv(_covariance(correlation) + (1 - _BY_PARAMS) * xp.eye(n))
    solved, change = inverse @ early, final[:, None] - early
    slope_variance = 1 / ((early * solved).sum(0) + _SLOPE_DOUBT**-2)
    tilt = slope_variance * (solved * change).sum(0)
    weights = inverse @ change - solved * tilt
    surprise = (change * weights).sum(0)
    # The best run's standing is 0 by definition, so it is no evidence.
    variance = (_PRIOR_RUNS * _DOUBT**2 * to_go + surprise) / (_PRIOR_RUNS + n - 1)
    return Regression(inverse, solved, weights, 1 + tilt, slope_variance, variance)


def predict(
    model: Regression, correlation: AnyArray, early: AnyArray, look: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The mean and deviation [m] of the final standings of runs that have these at their `look`,
    an index. `correlation` [m, n] is that of their params with the complete runs'."""
    xp, cross = namespace(correlation, early), _covariance(correlation)
    mean = model.slope[look] * early + (cross * model.weights.T[look]).sum(1)
    unexplained = 2 - (cross @ model.inverse * cross).sum(1)
    lever = early - (cross * model.solved.T[look]).sum(1)
    variance = model.variance[look] * (unexplained + lever**2 * model.slope_variance[look])
    return mean, xp.sqrt(variance + 1e-12)


def expected_gain(mean: AnyArray, deviation: AnyArray) -> AnyArray:
    """E[max(-y, 0)] for a logistic y, whose tails allow for the odd late breakthrough."""
    scale = _LOGISTIC * deviation + 1e-9
    return scale * namespace(mean, deviation).logaddexp(0, -mean / scale)


def chance_below(bar: AnyArray, mean: AnyArray, deviation: AnyArray) -> AnyArray:
    return 0.5 + 0.5 * namespace(mean).tanh(0.5 * (bar - mean) / (_LOGISTIC * deviation))


def quantiles(mean: AnyArray, deviation: AnyArray) -> AnyArray:
    """At 2.5%, 50% and 97.5%, along a new last axis."""
    steps = _LOGISTIC * np.log(39) * np.array([-1, 0, 1])
    return mean[..., None] + deviation[..., None] * steps


def best_plan(
    mean: AnyArray, deviation: AnyArray, to_later: AnyArray, to_end: AnyArray, left: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The expected gain and cost [m] of each run's plan with the most gain for its cost.

    A plan is to go on to a later look, and to finish only if the forecast is then good enough.
    `to_later` [k] and `to_end` are the shares of a run from here, and `left` [k] is the share of
    the forecast's variance that each later look leaves.
    """
    xp, deviation = namespace(mean, deviation), deviation[:, None, None]
    revealed, left = xp.sqrt(1 - left)[:, None] * _NODES, xp.sqrt(left)[:, None]
    gains = expected_gain(mean[:, None, None] + deviation * revealed, deviation * left)
    gain = xp.cumsum(_WEIGHTS * gains, axis=-1).reshape(len(mean), -1)
    cost = (to_later[:, None] + (to_end - to_later[:, None]) * _WEIGHTS.cumsum()).reshape(-1)
    best = xp.argmax(gain / cost, axis=1)
    return gain[xp.arange(len(mean)), best], cost[best]


def rate_of_return(gain: AnyArray, cost: AnyArray, entry: AnyArray) -> AnyArray:
    """What new runs gain for their cost, if they are like these: each costs `entry` to reach its
    first look, and only those whose plans pay best go on."""
    order = namespace(gain).argsort(-gain / cost)
    return (gain[order].cumsum() / (entry.sum() + cost[order].cumsum())).max()
