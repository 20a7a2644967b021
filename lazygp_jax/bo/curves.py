"""The model of a run's outcome, and the rule that spends compute by it. See docs/search.md.

These are pure functions of NumPy's arrays or JAX's, and can be jitted. A study calls them with
NumPy's, so that a report never waits for a compilation.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from lazygp_jax.numerics.arrays import AnyArray, namespace

MOST_LOOKS = 50  # a curve is read at this many evenly spaced points
_DOUBT = 1 / 3  # of all that may yet change, as the scale of a logistic distribution
_BY_PACE = 0.3  # a run that moves ten times as fast as the best one did gains twice as much
_PACES = 0.01, 10.0  # a movement under this share of the gain is none; the greatest pace
# The prior counts for `_PRIOR_RUNS` complete runs. Of its error's variance, `_EXPLAINED` is common
# to all runs and as much goes with the params. It is also the doubt in the weight on the gap.
_PRIOR_RUNS, _EXPLAINED = 4.0, 0.3
_OUTLIER = 3.0  # in deviations: one diverged run must not widen every forecast
_ODDS = 7.0  # that a run must have, for each share of the study's compute that is staked on it
_LOGISTIC = 3**0.5 / np.pi  # the scale of a logistic distribution whose deviation is 1


class Trend(NamedTuple):
    """A straight line in log steps through the last half of a curve."""

    level: AnyArray
    movement: AnyArray  # how far that line would go by the end, plus the noise
    noise: AnyArray


class Forecast(NamedTuple):
    """A logistic distribution, whose tails allow for the odd late breakthrough."""

    mean: AnyArray
    deviation: AnyArray


@functools.cache
def _filters(looks: int) -> np.ndarray:
    """Matrices that give, at each look, the line's level, its slope and the mean over its span."""
    filters = np.zeros((3, looks, looks))
    for k in range(looks):
        span = np.arange(k // 2, k + 1)
        line = np.column_stack([np.ones(len(span)), np.log((k + 1) / (span + 1))])
        filters[:2, span, k], filters[2, span, k] = np.linalg.pinv(line), 1 / len(span)
    return filters


def _ahead(looks: int) -> np.ndarray:
    return np.log(looks / np.arange(1, looks + 1))


def to_go(looks: int) -> np.ndarray:
    """The share of a run that is left at each look, in log steps."""
    return _ahead(looks) / np.log(max(looks, 2))


def without_spikes(losses: AnyArray) -> AnyArray:
    """The least of each report and the two before it, so that a rise counts once it has lasted."""
    xp = namespace(losses)
    padded = xp.concatenate([losses[:1], losses[:1], losses])
    return xp.minimum(xp.minimum(padded[:-2], padded[1:-1]), losses)


def trend(losses: AnyArray) -> Trend:
    """At each look of curves [..., looks]. It depends on no later look, which may be any number."""
    to_level, to_slope, to_mean = _filters(looks := losses.shape[-1])
    level = losses @ to_level
    noise = abs(losses - level) @ to_mean
    return Trend(level, abs(losses @ to_slope) * _ahead(looks) + noise, noise)


def prior(run: Trend, best: Trend, end: AnyArray, left: AnyArray) -> Forecast:
    """Where a run ends if it gains what the best run did from the same look, at its own pace.

    The best run ended at `end`, and `left` is `to_go` at that look.
    """
    xp, usual = namespace(run.level, best.level), best.level - end
    least = _PACES[0] * abs(usual) + 1e-9 * abs(end) + 1e-30
    pace = xp.minimum((run.movement + least) / (best.movement + least), _PACES[1])
    gain = usual * pace**_BY_PACE
    may_change = gain, left * (run.level - best.level), _DOUBT * run.movement
    doubts = (*(_DOUBT * each for each in may_change), run.noise, best.noise, least)
    return Forecast(run.level - gain, functools.reduce(xp.hypot, doubts) / _LOGISTIC)


def in_deviations(difference: AnyArray, expected: Forecast) -> AnyArray:
    return (difference / expected.deviation).clip(-_OUTLIER, _OUTLIER)


class Regression(NamedTuple):
    """For each look, a GP from a run's params and its gap to the best run to the prior's error."""

    inverse: AnyArray  # [n, n], of the part of the covariance that all looks share
    solved: AnyArray  # [n, looks], that times the gaps
    weights: AnyArray  # [n, looks]
    slope: AnyArray  # [looks], like the rest: the weight on the gap
    slope_variance: AnyArray
    variance: AnyArray  # the unit of all other variances


def _covariance(correlation: AnyArray) -> AnyArray:
    return _EXPLAINED * (1 + correlation)


def regress(correlation: AnyArray, gap: AnyArray, error: AnyArray) -> Regression:
    """From n complete runs: their params' correlations [n, n], and their gaps and the prior's
    errors [n, looks], both `in_deviations`."""
    xp, n = namespace(correlation, gap, error), len(error)
    inverse = xp.linalg.inv(_covariance(correlation) + (1 - 2 * _EXPLAINED) * xp.eye(n))
    solved = inverse @ gap
    slope_variance = 1 / ((gap * solved).sum(0) + _EXPLAINED**-2)
    slope = slope_variance * (solved * error).sum(0)
    weights = inverse @ error - solved * slope
    # The best run's error is 0 by definition, so it is no evidence.
    variance = (_PRIOR_RUNS + (error * weights).sum(0)) / (_PRIOR_RUNS + n - 1)
    return Regression(inverse, solved, weights, slope, slope_variance, variance)


def predict(
    model: Regression, correlation: AnyArray, gap: AnyArray, look: AnyArray, expected: Forecast
) -> Forecast:
    """The prior forecasts [m], corrected, of runs that have these gaps at their `look`, an index.
    `correlation` [m, n] is that of their params with the complete runs'."""
    xp, cross = namespace(correlation, gap), _covariance(correlation)
    error = model.slope[look] * gap + (cross * model.weights.T[look]).sum(1)
    unexplained = 1 - (cross @ model.inverse * cross).sum(1)
    lever = gap - (cross * model.solved.T[look]).sum(1)
    variance = model.variance[look] * (unexplained + lever**2 * model.slope_variance[look])
    mean, deviation = expected
    return Forecast(mean + deviation * error, deviation * xp.sqrt(variance))


def trust(levels: AnyArray, final: AnyArray) -> AnyArray:
    """At each look, the squared rank correlation of the levels [n, looks] with the final values.

    A pair counts by how far apart its final ranks are, and not at all for a tie at that look. It
    starts from one pair in order, and is next to 0 if the order is reversed.
    """
    xp = namespace(levels, final)
    rank = (final[:, None] > final).sum(1)
    apart = (rank[:, None] - rank) / len(final)
    agreed = (xp.sign(levels[:, None] - levels) * apart[..., None]).sum((0, 1))
    return xp.maximum((agreed + 2) / (abs(apart).sum() + 2), 1e-3) ** 2


def chance_below(bar: AnyArray, found: Forecast) -> AnyArray:
    xp = namespace(*found)
    return xp.exp(-xp.logaddexp(0, (found.mean - bar) / (_LOGISTIC * found.deviation)))


def quantiles(found: Forecast) -> AnyArray:
    """At 2.5%, 50% and 97.5%, along a new last axis."""
    steps = _LOGISTIC * np.log(39) * np.array([-1, 0, 1])
    return found.mean[..., None] + found.deviation[..., None] * steps


def index(chance: AnyArray, spent: AnyArray, left: AnyArray, trusted: AnyArray) -> AnyArray:
    """A run's odds of winning, over those that its stake asks for. From 1 up it is worth going on.

    `spent` and `left` are its costs, as shares of the study's. It takes as much again to learn
    more of a run, or else the rest. The less its look is `trusted`, the lower the odds may be.
    """
    stake = namespace(chance, spent, left).minimum(spent, left)
    return chance / ((1 - chance) * _ODDS * stake * trusted + 1e-300)
