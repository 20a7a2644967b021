"""Forecasts where a run will end, from its learning curve and the runs that are complete.

1. A curve is read at evenly spaced *rungs*, and smoothed: `read`.
2. The prior says that a run will gain what the best complete run gained from that rung: `prior`.
3. At each rung, a GP on the complete runs learns the prior's error: `fit` and `forecast`.
4. A rung's `reliability` is how well the complete runs' order there matched their final order.

Each run is compared with the best of its own *context*, such as a model size. What is learned in
steps 3 and 4 is shared, so a new context can stop runs as soon as one of its own is complete. Until
then, its furthest run stands in for a complete one: `carried_on`.

A run's *outputs* are its objectives and then its constraints' margins. Less is better in each.
`search/schedulers/model.py` spends compute by these forecasts. A study calls them with NumPy's
arrays, so that a report never waits for a compilation. `trend`, `prior`, `regress`, `predict` and
`reliability` also take JAX's.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lazygp_jax.models import dense_gp
from lazygp_jax.numerics.arrays import AnyArray, namespace

MOST_RUNGS = 50
_MOST_REPORTS = 400  # a longer curve is thinned, which bounds the cost of a report
_LARGEST_LOSS = 1e150  # its square must be finite
_ROUNDING = 1e-9

# The prior.
_PACE_EXPONENT = 0.3  # a run that moves ten times as fast as the best one did gains twice as much
_GREATEST_PACE = 10.0
_STANDSTILL = 0.01  # a movement under this share of the best run's gain is none
_DOUBT = 1 / 3  # an expected gain, or a gap that may close, is uncertain by this share of itself
_NOISE_PER_WOBBLE = 2.0  # smoothing hides about half of the noise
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


# 1. Reading a curve


class Trend(NamedTuple):
    """A least-squares line in log steps through the last half of a curve so far."""

    level: AnyArray  # where that line is now
    movement: AnyArray  # how far it would go by the run's end, plus the noise
    noise: AnyArray  # the mean distance of the reports from their own levels

    def at(self, index: object) -> Trend:
        return Trend(*(part[index] for part in self))


def rung_count(max_steps: int) -> int:
    return min(max_steps, MOST_RUNGS)


def rung_at(step: int, length: int, n_rungs: int) -> int:
    """The index of the last rung that a run of this length has reached. -1 before the first."""
    return min(math.floor(step / length * n_rungs + _ROUNDING), n_rungs) - 1


def _log_steps_left(n_rungs: int) -> np.ndarray:
    return np.log(n_rungs / np.arange(1, n_rungs + 1))


def to_go(n_rungs: int) -> np.ndarray:
    """The share of a run that is left at each rung, in log steps: from 1 down to 0."""
    return _log_steps_left(n_rungs) / np.log(max(n_rungs, 2))


@functools.cache
def _filters(n_rungs: int) -> np.ndarray:
    """Three matrices [rungs, rungs]. A curve times each gives, at every rung, the line's level,
    its slope, and the mean over the half that it spans."""
    filters = np.zeros((3, n_rungs, n_rungs))
    for rung in range(n_rungs):
        span = np.arange(rung // 2, rung + 1)
        design = np.column_stack([np.ones(len(span)), np.log((rung + 1) / (span + 1))])
        filters[:2, span, rung] = np.linalg.pinv(design)
        filters[2, span, rung] = 1 / len(span)
    return filters


def trend(losses: AnyArray) -> Trend:
    """At each rung of curves [..., rungs]. It depends on no later rung, which may be any number."""
    n_rungs = losses.shape[-1]
    to_level, to_slope, to_mean = _filters(n_rungs)
    level = losses @ to_level
    noise = abs(losses - level) @ to_mean
    movement = abs(losses @ to_slope) * _log_steps_left(n_rungs) + noise
    return Trend(level, movement, noise)


def without_spikes(losses: AnyArray) -> AnyArray:
    """The least of each report and the two before it, so that a rise counts once it has lasted."""
    xp = namespace(losses)
    padded = xp.concatenate([losses[:1], losses[:1], losses])
    return xp.minimum(xp.minimum(padded[:-2], padded[1:-1]), losses)


def _means_by_rung(values: np.ndarray, rung_numbers: np.ndarray, n_rungs: int) -> np.ndarray:
    """Rungs without a report are interpolated. With no report at all, they are NaN."""
    known = ~np.isnan(values)
    if not known.any():
        return np.full(n_rungs, np.nan)
    counts = np.bincount(rung_numbers[known])
    sums = np.bincount(rung_numbers[known], values[known].clip(-_LARGEST_LOSS, _LARGEST_LOSS))
    filled = np.flatnonzero(counts)
    return np.interp(np.arange(1, n_rungs + 1), filled, sums[filled] / counts[filled])


def read(
    steps: Sequence[int],
    losses: Sequence[float],
    others: Sequence[Sequence[float]],
    *,
    length: int,
    shape: tuple[int, int],
    keeps_best: bool,
) -> Trend:
    """A run's trends, of `shape` [outputs, rungs]. They are NaN where nothing is known.

    Args:
        others: for each step, the outputs after the first. It is empty if they are not reported.
        keeps_best: the run's result will be its best step, so its curve is its best so far.
    """
    n_rungs = shape[1]
    stride = math.ceil(len(steps) / _MOST_REPORTS)
    thinned = slice(None, None, -stride)  # from the end, so that the latest report stays
    if keeps_best:
        series = [np.minimum.accumulate(losses)[thinned]]
    else:
        series = [without_spikes(np.array(losses[thinned][::-1]))[::-1]]
    series += [*np.array(others[thinned]).T]

    rung_numbers = _rung_numbers(steps[thinned], length, n_rungs)
    means = np.full(shape, np.nan)
    for row, values in zip(means, series, strict=False):
        row[:] = _means_by_rung(values, rung_numbers, n_rungs)
    return _trend_so_far(means, rung_at(steps[-1], length, n_rungs), keeps_best)


def read_together(
    steps: Sequence[int], losses: np.ndarray, length: int, n_rungs: int, keeps_best: bool
) -> Trend:
    """`read` for the losses [runs, steps] of runs with one output and the same steps."""
    stride = math.ceil(len(steps) / _MOST_REPORTS)
    thinned = slice((len(steps) - 1) % stride, None, stride)
    if keeps_best:
        series = np.minimum.accumulate(losses.T)[thinned]
    else:
        series = without_spikes(losses.T[thinned])
    rung_numbers = _rung_numbers(steps[thinned], length, n_rungs)
    filled, firsts, counts = np.unique(rung_numbers, return_index=True, return_counts=True)
    known = np.add.reduceat(series.clip(-_LARGEST_LOSS, _LARGEST_LOSS), firsts).T / counts
    place = np.interp(np.arange(1, n_rungs + 1), filled, np.arange(len(filled)))
    below = known[:, np.floor(place).astype(int)]
    above = known[:, np.ceil(place).astype(int)]
    means = below + place % 1 * (above - below)
    return _trend_so_far(means, rung_at(steps[-1], length, n_rungs), keeps_best)


def _rung_numbers(steps: Sequence[int], length: int, n_rungs: int) -> np.ndarray:
    """A step belongs to the rung that it completes, or else to the next one."""
    progress = np.array(steps) / length
    rungs_before = np.floor((progress - 1 / length) * n_rungs + _ROUNDING)
    rung_numbers = np.maximum(rungs_before + 1, progress * n_rungs + _ROUNDING)
    return rung_numbers.clip(1, n_rungs).astype(int)


def _trend_so_far(means: np.ndarray, rung: int, keeps_best: bool) -> Trend:
    smooth = trend(means)
    if keeps_best:
        smooth = smooth._replace(level=means)
    is_reached = np.arange(means.shape[-1]) <= max(rung, 0)
    return Trend(*(np.where(is_reached, part, np.nan) for part in smooth))


def carried_on(run: Trend, rung: int) -> Trend:
    """A run's trends [outputs, rungs], as if it went on falling along its line from `rung`."""
    left = to_go(run.level.shape[-1])
    share_left = left / max(left[rung], _ROUNDING)
    now = run.at(np.s_[:, rung, None])
    fall = now.movement - now.noise
    ahead = Trend(now.level - fall * (1 - share_left), now.noise + fall * share_left, now.noise)
    is_ahead = np.arange(len(left)) > rung
    return Trend(*(np.where(is_ahead, *parts) for parts in zip(ahead, run, strict=True)))


def _wobble(levels: np.ndarray) -> np.ndarray:
    """How much the last half of curves [..., rungs] bends both ways, as no smooth one does."""
    bends = np.diff(levels[..., levels.shape[-1] // 2 :], n=2)
    if not bends.size:
        return np.zeros((*levels.shape[:-1], 1))
    return abs(bends).mean(axis=-1, keepdims=True) - abs(bends.mean(axis=-1, keepdims=True))


def with_hindsight(complete: Trend) -> Trend:
    """A line through two reports shows no noise, but a whole curve [runs, outputs, rungs] does.

    Ups and downs that the runs share, as with folds, are no noise: they cancel out between runs.
    """
    wobble = _wobble(complete.level)
    if len(wobble) > 1:
        wobble = np.minimum(wobble, np.median(_wobble(np.diff(complete.level, axis=0)), axis=0))
    return complete._replace(noise=np.fmax(complete.noise, _NOISE_PER_WOBBLE * wobble))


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
