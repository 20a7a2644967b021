"""The difference between two methods, and whether it is more than luck."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_MISS = 0.05  # the chance that an interval misses, or that any two equal methods are told apart
_UPPER = 1 - _MISS / 2
_CROWD = 5  # best results


class Estimate(NamedTuple):
    """Student's t."""

    mean: float
    error: float
    freedom: float = math.inf

    def quantiles(self) -> np.ndarray:
        reach = self.error * special.stdtrit(self.freedom, _UPPER)
        return np.array([self.mean - reach, self.mean, self.mean + reach])


def paired(first: np.ndarray, second: np.ndarray) -> Estimate:
    """The first less the second, from results on the same seeds, whose shared luck cancels."""
    gaps = first - second
    return Estimate(float(gaps.mean()), float(gaps.std(ddof=1)) / len(gaps) ** 0.5, len(gaps) - 1)


def unpaired(first: np.ndarray, second: np.ndarray) -> Estimate:
    """The same, from the 2.5%, 50% and 97.5% quantiles of two independent beliefs."""
    width = math.hypot(first[2] - first[0], second[2] - second[0])
    return Estimate(float(first[1] - second[1]), width / (2 * special.ndtri(_UPPER)))


def room_to_improve(results: np.ndarray, gains: np.ndarray) -> float:
    """The most that more tuning is likely to gain, from a method's losses and from draws of what
    its model thinks is left. A model overrates a narrow valley, so results that crowd at the top
    overrule it."""
    by_the_model = float(np.quantile(gains, 1 - _MISS))
    if len(results) < _CROWD:
        return by_the_model
    return min(by_the_model, float(np.ptp(np.sort(results)[:_CROWD])))


def is_behind(gap: Estimate, room: float, n_methods: int) -> bool:
    """Whether a method would still trail the leader after gaining `room`.

    Two equal methods end with different params, by the luck of the search, and enough seeds would
    tell those apart. Any method might have led, so all pairs share the level, by Bonferroni's rule.
    """
    critical = special.stdtrit(gap.freedom, 1 - _MISS / (2 * math.comb(n_methods, 2)))
    return bool(gap.mean - room > critical * gap.error)
