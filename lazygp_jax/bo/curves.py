"""Forecasts a run's final loss from its learning curve, and weighs going on against a new run.

A curve is a loss at each of up to 50 evenly spaced looks. A run is judged against a reference run
at the same look, so the shape of a schedule (a warm-up, a cosine decay) cancels out.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from lazygp_jax.numerics.arrays import AnyArray, namespace

MOST_LOOKS = 50
_OWN_SHARE = 0.2  # of a run's expected gain comes from its own slope, the rest from the reference
_RANK_POWER = 0.25  # a run that many others have beaten at this look is expected to gain less
_MEDIAN_GAIN = 0.5  # the reference is the best run, so most others gain less than it did
_DOUBT_OF_GAIN, _DOUBT_OF_SLOPE, _DOUBT_OF_DEFICIT = 0.5, 0.1, 0.3
_ODDS_FOR_A_SHARE = 2.5


class Trend(NamedTuple):
    """A straight line in log steps through the last half of a curve."""

    level: AnyArray
    slope: AnyArray  # the loss shed while the steps grow by a factor e; NaN if unknown
    noise: AnyArray


class Forecast(NamedTuple):
    """A logistic distribution, whose tails allow for the odd late breakthrough."""

    median: AnyArray
    scale: AnyArray


@functools.cache
def _filters(looks: int) -> np.ndarray:
    """Matrices that give, at each look, the line's level, its slope and the mean over its span."""
    filters = np.zeros((3, looks, looks))
    for k in range(looks):
        span = np.arange(k // 2, k + 1)
        line = np.linalg.pinv(np.column_stack([np.ones(len(span)), np.log((k + 1) / (span + 1))]))
        filters[:2, span, k], filters[2, span, k] = line, 1 / len(span)
    filters[1, 0, 0] = np.nan
    return filters


def trend(losses: AnyArray) -> Trend:
    """At each look of curves [..., looks]. It depends on no later look, which may be any number."""
    to_level, to_slope, to_mean = _filters(losses.shape[-1])
    level = losses @ to_level
    return Trend(level, losses @ to_slope, abs(losses - level) @ to_mean)


def forecast(
    run: Trend, reference: Trend, end: AnyArray, look: AnyArray, looks: int, rank: AnyArray
) -> Forecast:
    """The final loss of a run that has this trend at `look`, where `rank` others were ahead of it.

    The reference had its trend at the same look, and ended at `end`.
    """
    xp = namespace(run.level, reference.level, look)
    ahead, usual = xp.log(looks / look), reference.level - end
    slope = xp.where(xp.isnan(run.slope), 0, abs(run.slope) * ahead)
    own = xp.where(xp.isnan(run.slope), abs(usual), slope + run.noise)
    gain = own**_OWN_SHARE * abs(usual) ** (1 - _OWN_SHARE) * (rank + 1.0) ** -_RANK_POWER
    deficit = (run.level - reference.level) * ahead / np.log(max(looks, 2))
    doubts = _DOUBT_OF_GAIN * gain, _DOUBT_OF_SLOPE * slope, _DOUBT_OF_DEFICIT * deficit
    scale = functools.reduce(xp.hypot, (*doubts, run.noise, reference.noise))
    return Forecast(run.level - _MEDIAN_GAIN * xp.sign(usual) * gain, scale)


def is_worth_continuing(found: Forecast, bar: AnyArray, share: AnyArray) -> AnyArray:
    """Whether the odds of ending under `bar` justify the run's `share` of all the steps so far.

    A long shot gets a few steps, and only a likely winner gets many.
    """
    return bar - found.median >= found.scale * namespace(*found).log(_ODDS_FOR_A_SHARE * share)
