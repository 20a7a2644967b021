"""The difference between two methods, and whether it is more than luck."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_MISS = 0.05  # the chance that an interval misses, or that any two equal methods are told apart
_UPPER = 1 - _MISS / 2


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


def is_behind(
    gap: Estimate, own_gains: np.ndarray, leaders_gains: np.ndarray, n_methods: int
) -> bool:
    """Whether a method would still trail the leader if both were tuned to the end.

    Two equal methods end with different params, by the luck of the search. So the gap must also
    outlast what more tuning might gain, of which there are draws for each. Any method might have
    led, so the level is shared among all pairs, by Bonferroni's rule.
    """
    tuning_variance = float(own_gains.var() + leaders_gains.var())
    variance = gap.error**2 + tuning_variance
    lasting_gap = gap.mean - max(float(own_gains.mean() - leaders_gains.mean()), 0)
    share_of_seeds = gap.error**2 / variance if variance else 0.0
    freedom = gap.freedom / share_of_seeds**2 if share_of_seeds else math.inf  # Satterthwaite's
    n_pairs = math.comb(n_methods, 2)
    critical = special.stdtrit(freedom, 1 - _MISS / (2 * n_pairs))
    return bool(lasting_gap > critical * math.sqrt(variance))
