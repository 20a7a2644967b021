"""Reads learning curves at evenly spaced *rungs*, and smooths them for `models/curves.py`.

A run's *outputs* are its objectives and then its constraints' margins. Less is better in each.
A study calls these functions with NumPy's arrays. `trend` also takes JAX's.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lazygp_jax.numerics.arrays import AnyArray, namespace

MOST_RUNGS = 50
_MOST_REPORTS = 400  # a longer curve is thinned, which bounds the cost of a report
_LARGEST_LOSS = 1e150  # its square must be finite
_ROUNDING = 1e-9
_NOISE_PER_WOBBLE = 2.0  # smoothing hides about half of the noise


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


def bounded(losses: np.ndarray) -> np.ndarray:
    return losses.clip(-_LARGEST_LOSS, _LARGEST_LOSS)


def _means_by_rung(series: np.ndarray, rung_numbers: np.ndarray, n_rungs: int) -> np.ndarray:
    """[runs, rungs], from reports [steps, runs]. Rungs without a report are interpolated."""
    counts = np.bincount(rung_numbers)
    filled = np.flatnonzero(counts)
    sums = np.add.reduceat(bounded(series), rung_numbers.searchsorted(filled))
    known = sums.T / counts[filled]
    place = np.interp(np.arange(1, n_rungs + 1), filled, np.arange(len(filled)))
    below = known[:, np.floor(place).astype(int)]
    above = known[:, np.ceil(place).astype(int)]
    return below + place % 1 * (above - below)


def read(
    steps: Sequence[int],
    losses: Sequence[Sequence[float]],
    others: Sequence[Sequence[Sequence[float]]] = (),
    *,
    length: int,
    shape: tuple[int, int],
    keeps_best: bool,
) -> Trend:
    """The trends [runs, outputs, rungs] of runs that have reported the same steps. They are NaN
    where nothing is known.

    Args:
        losses: [runs, steps].
        others: [runs, steps, outputs after the first]. A run's is empty if it reports none.
        shape: the numbers of outputs and of rungs.
        keeps_best: a run's result will be its best step, so its curve is its best so far.
    """
    n_rungs = shape[1]
    stride = math.ceil(len(steps) / _MOST_REPORTS)
    thinned = slice((len(steps) - 1) % stride, None, stride)  # the latest report stays
    rung_numbers = _rung_numbers(steps[thinned], length, n_rungs)
    if keeps_best:
        series = np.minimum.accumulate(np.transpose(losses))[thinned]
    else:
        series = without_spikes(np.transpose([own[thinned] for own in losses]))

    means = np.full((len(losses), *shape), np.nan)
    means[:, 0] = _means_by_rung(series, rung_numbers, n_rungs)
    for run, own in enumerate(others):
        for output, values in enumerate(np.transpose(own[thinned]), start=1):
            known = ~np.isnan(values)
            if known.any():
                [by_rung] = _means_by_rung(values[known, None], rung_numbers[known], n_rungs)
                means[run, output] = by_rung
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
