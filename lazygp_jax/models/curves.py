"""Forecasts where a run will end, from its learning curve and the runs that are complete.

1. A curve is read at evenly spaced *rungs*, and smoothed: `models/trends.py`.
2. The prior says that a run will gain what the best complete run gained from that rung: `prior`.
3. At each rung, a GP on the complete runs learns the prior's error: `fit` and `forecast`.
4. A rung's `reliability` is how well the complete runs' order there matched their final order.

Each run is compared with the best of its own *context*, such as a model size. What is learned in
steps 3 and 4 is shared, so a new context can stop runs as soon as one of its own is complete. Until
then, its furthest run stands in for a complete one: `trends.carried_on`.

`search/schedulers/model.py` spends compute by these forecasts. A study calls them with NumPy's
arrays, so that a report never waits for a compilation. `prior`, `regress`, `predict` and
`reliability` also take JAX's.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lazygp_jax.models import dense_gp
from lazygp_jax.models.trends import Trend, to_go
from lazygp_jax.numerics.arrays import AnyArray, namespace

_ROUNDING = 1e-9

# The prior.
_PACE_EXPONENT = 0.3  # a run that moves ten times as fast as the best one did gains twice as much
_GREATEST_PACE = 10.0
_STANDSTILL = 0.01  # a movement under this share of the best run's gain is none
_DOUBT = 1 / 3  # an expected gain, or a gap that may close, is uncertain by this share of itself
_LOGISTIC_SCALE = 3**0.5 / np.pi  # that of a logistic distribution whose deviation is 1

# The GP on the prior's error, which is measured in the prior's deviations.
_SHARED_VARIANCE = 0.3  # so much is common to all runs, and as much again goes with the params
_OWN_VARIANCE = 1 - 2 * _SHARED_VARIANCE
_GAP_SLOPE_DEVIATION = 0.3
_PRIOR_RUNS = 4.0  # the prior's own deviations count as this many complete runs
_OUTLIER = 3.0  # times the usual size, since one diverged run must not widen every forecast
_USUAL_SHARE = 0.75  # of the complete runs have no more than the usual error
_GREATEST_USUAL_ERROR = 10.0  # or flat curves, whose deviations are next to 0, would set it
_STUDENT_WIDENING = 1.7  # over n + 2: about how much wider Student's t is than the normal

_LEAST_RANK_CORRELATION = 1e-3


# 2. The prior


class Forecast(NamedTuple):
    """Of a final value: a logistic distribution, whose tails allow for a late breakthrough."""

    mean: AnyArray
    deviation: AnyArray

    def at(self, index: object) -> Forecast:
        return Forecast(self.mean[index], self.deviation[index])


def chance_below(bar: AnyArray, found: Forecast) -> AnyArray:
    xp = namespace(*found)
    return xp.exp(-xp.logaddexp(0, (found.mean - bar) / (_LOGISTIC_SCALE * found.deviation)))


def quantiles(found: Forecast) -> AnyArray:
    """At 2.5%, 50% and 97.5%, along a new last axis."""
    odds = 39  # 97.5 to 2.5
    steps = _LOGISTIC_SCALE * np.log(odds) * np.array([-1, 0, 1])
    return found.mean[..., None] + found.deviation[..., None] * steps


def prior(run: Trend, best: Trend, end: AnyArray, left: AnyArray) -> Forecast:
    """Where a run ends if it gains what the best run did from the same rung, at its own pace.

    So a warm-up or a schedule that all runs share cancels out. Pace ignores direction: a run that
    is noisy or rising is still open to change. The best run ended at `end`, and `left` is `to_go`.
    """
    xp = namespace(run.level, best.level)
    gain_of_best = best.level - end
    standstill = _STANDSTILL * abs(gain_of_best) + _ROUNDING * abs(end) + 1e-30
    pace = (run.movement + standstill) / (best.movement + standstill)
    gain = gain_of_best * xp.minimum(pace, _GREATEST_PACE) ** _PACE_EXPONENT
    gap = run.level - best.level
    independent_doubts = (
        _DOUBT * gain,
        _DOUBT * (left * gap),  # an early gap may still close or widen
        _DOUBT * (_DOUBT * run.movement),  # a smaller share, since `gain` grows with it too
        run.noise,
        best.noise,
        standstill,
    )
    scale = functools.reduce(xp.hypot, independent_doubts)
    return Forecast(run.level - gain, scale / _LOGISTIC_SCALE)


def _prior_and_gap(
    run: Trend, best: Trend, end: np.ndarray, spread: np.ndarray, left: np.ndarray
) -> tuple[Forecast, np.ndarray]:
    """The prior, and the run's gap to the best run in the prior's deviations.

    An output that no report has is expected to end as the best run's did, give or take `spread`.
    """
    mean, deviation = prior(run, best, end, left)
    unreported = np.isnan(mean)
    expected = Forecast(np.where(unreported, end, mean), np.where(unreported, spread, deviation))
    gap = np.where(unreported, 0, run.level - best.level)
    return expected, (gap / expected.deviation).clip(-_OUTLIER, _OUTLIER)


# 3. Learning the prior's error


class Regression(NamedTuple):
    """One output's GP at each rung, from a run's params and its gap to the prior's error."""

    gp: dense_gp.SlopedFit
    variance: AnyArray  # [rungs]: how large the errors have been, where the prior says 1


def _without_outliers(error: np.ndarray) -> np.ndarray:
    """Cuts back each of the errors [runs, ...] that is far beyond the other runs' at its rung.

    The prior cannot be the yardstick. Where curves turn, as they do before they overfit, it sees
    no movement and is sure of itself, so the errors that matter would all count as outliers.
    """
    usual = np.quantile(abs(error), _USUAL_SHARE, axis=0, method="lower")  # never the largest
    limit = _OUTLIER * usual.clip(1, _GREATEST_USUAL_ERROR)
    return error.clip(-limit, limit)


def _shared_covariance(correlation: AnyArray) -> AnyArray:
    return _SHARED_VARIANCE * (1 + correlation)


def regress(
    correlation: AnyArray, gap: AnyArray, error: AnyArray, n_contexts: int = 1
) -> Regression:
    """From n complete runs: their params' correlations [n, n], and their gaps and the prior's
    errors [n, rungs], both in the prior's deviations."""
    n = len(error)
    own = _OWN_VARIANCE * namespace(correlation, gap, error).eye(n)
    gp = dense_gp.fit_sloped(
        _shared_covariance(correlation) + own, gap, error, _GAP_SLOPE_DEVIATION
    )
    squares = (error * gp.weights).sum(0)
    # A context's best run has an error of 0 by definition, so it is no evidence.
    return Regression(gp, (_PRIOR_RUNS + squares) / (_PRIOR_RUNS + n - n_contexts))


def predict(
    model: Regression, correlation: AnyArray, gap: AnyArray, rung: AnyArray, expected: Forecast
) -> Forecast:
    """The prior forecasts [m] of runs with these gaps at these rungs, corrected by the GP.

    `correlation` [m, n] is that of their params with the complete runs'.
    """
    error, variance = dense_gp.predict_sloped(model.gp, _shared_covariance(correlation), gap, rung)
    widening = namespace(correlation, gap).sqrt(model.variance[rung] * variance)
    return Forecast(expected.mean + expected.deviation * error, expected.deviation * widening)


# 4. How far a rung can be relied on


def reliability(levels: AnyArray, final: AnyArray, context: AnyArray | None = None) -> AnyArray:
    """At each rung, the squared rank correlation of the levels [n, rungs] with the final values.

    Without ties it is Spearman's, written as a sum over pairs so that one made-up pair, which is in
    order, can be added. So with one run it is 1. It is next to 0 if the order at that rung is
    unrelated to the final order, or is its reverse. Only runs of one `context` [n] make a pair.
    """
    xp = namespace(levels, final)
    context = xp.zeros(len(final)) if context is None else context
    is_pair = context[:, None] == context
    rank = (is_pair & (final[:, None] > final)).sum(1)
    apart = is_pair * (rank[:, None] - rank) / is_pair.sum(1)  # a pair counts by this
    agreed = (xp.sign(levels[:, None] - levels) * apart[..., None]).sum((0, 1))
    made_up_pair = 2  # each pair is summed both ways round
    correlation = (agreed + made_up_pair) / (abs(apart).sum() + made_up_pair)
    return xp.maximum(correlation, _LEAST_RANK_CORRELATION) ** 2


# The whole model


class Runs(NamedTuple):
    """Complete runs. The best is the least by violation, and then by the first objective."""

    x: np.ndarray  # [runs, d]: their encoded params
    trends: Trend  # [runs, outputs, rungs]
    finals: np.ndarray  # [runs, outputs]
    best: np.ndarray  # [runs]: the row of the best run in each one's context


class Model(NamedTuple):
    runs: Runs
    lengthscale: np.ndarray
    categorical: np.ndarray
    spread: np.ndarray  # [runs, outputs]: of the final values in each one's context
    regressions: list[Regression]  # one for each output
    reliability: np.ndarray  # [rungs]: that of the least reliable objective
    best: int = 0  # the row of the best run in the context that is to be forecast

    @property
    def best_finals(self) -> np.ndarray:
        """[outputs]: where the best run ended."""
        return self.runs.finals[self.best]


def fit(runs: Runs, lengthscale: np.ndarray, categorical: np.ndarray, n_objectives: int) -> Model:
    _, n_outputs, n_rungs = runs.trends.level.shape
    bests = np.unique(runs.best)
    end = runs.finals[runs.best]
    spread = np.empty_like(end)
    for best in bests:
        finals = runs.finals[runs.best == best]
        spread[runs.best == best] = np.hypot(finals.std(axis=0), runs.finals[best] / len(finals))
    spread += 1e-30
    expected, gap = _prior_and_gap(
        runs.trends, runs.trends.at(runs.best), end[..., None], spread[..., None], to_go(n_rungs)
    )
    error = _without_outliers((runs.finals[..., None] - expected.mean) / expected.deviation)
    correlation = dense_gp.correlation(runs.x, runs.x, lengthscale, categorical)
    regressions = [
        regress(correlation, gap[:, j], error[:, j], len(bests)) for j in range(n_outputs)
    ]
    levels = np.nan_to_num(runs.trends.level)
    by_objective = [
        reliability(levels[:, j], runs.finals[:, j], runs.best) for j in range(n_objectives)
    ]
    return Model(runs, lengthscale, categorical, spread, regressions, np.min(by_objective, axis=0))


def forecast(model: Model, x: np.ndarray, trends: Trend, rung: np.ndarray) -> Forecast:
    """The final outputs [m, outputs] of runs with the encoded params x [m, d], from their trends
    [m, outputs] at the rungs [m] that they have reached."""
    best = model.runs.trends.at(np.s_[model.best, :, rung])
    left = to_go(len(model.reliability))[rung, None]
    spread = model.spread[model.best]
    expected, gap = _prior_and_gap(trends, best, model.best_finals, spread, left)
    correlation = dense_gp.correlation(x, model.runs.x, model.lengthscale, model.categorical)
    by_output = [
        predict(regression, correlation, gap[:, j], rung, expected.at(np.s_[:, j]))
        for j, regression in enumerate(model.regressions)
    ]
    return Forecast(*(np.column_stack(part) for part in zip(*by_output, strict=True)))


def interval(model: Model, found: Forecast, latest: Sequence[float], rung: int) -> np.ndarray:
    """What users are shown: the `quantiles` of one run's final loss, given its latest losses."""
    wider = 1 + _STUDENT_WIDENING / (2 + len(model.runs.x))  # since the variance is learned
    lower, median, upper = quantiles(Forecast(found.mean, wider * found.deviation))
    is_behind = min(latest) > model.runs.trends.level[model.best, 0, rung]
    if is_behind:
        # Runs that get no further are seldom finished, so the regression has not seen them.
        upper = max(upper, *latest)
    return np.array([lower, median, upper])
