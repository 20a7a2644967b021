"""What params are worth over seeds, from noisy results. See docs/seeds.md.

A result is a smooth function of the params, plus a part that is theirs alone, plus the seed's luck.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from lazygp_jax.bo import ensemble

_TAILS = 4.0  # degrees of freedom, of each point's own noise about the usual one
# The kernels that are averaged over: a factor on the lengthscales, the variance that is not smooth,
# and the share of that which is luck. Until a repeat tells, most of it is taken to be.
_FACTORS, _NUGGETS = (0.6, 1.8), np.geomspace(1e-5, 30, 9)
_LUCK = {1e-6: 0.05, 0.3: 0.05, 0.7: 0.1, 1.0: 0.8}
_FACTOR, _NUGGET, _SHARE = np.array([*itertools.product(range(2), _NUGGETS, _LUCK)]).T
_MUCH_LUCK = 0.03  # of the smooth part's variance
_NEGLIGIBLE = 1e-3  # a kernel's weight, beside the likeliest one's


class Groups(NamedTuple):
    """The results at each distinct point."""

    x: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # summed, about the mean


class Belief(NamedTuple):
    """About points' means over seeds: a mixture [kernels, points] of Student's t."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    noises: np.ndarray  # the variance of one more result
    counts: np.ndarray  # of each point's own results
    freedom: float
    chance_of_much_luck: float

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.means

    def quantiles(self, i: int) -> np.ndarray:
        """Of point i, at 2.5%, 50% and 97.5%."""
        # What a point borrows from its neighbours may be off, as real noise is skewed and uneven.
        borrowed = self.noises[:, i] / (1 + self.counts[i]) ** 2
        mean, deviation = self.means[:, i], np.sqrt(self.variances[:, i] + borrowed) + 1e-12
        reach = special.stdtrit(self.freedom, 0.975) * deviation
        low, high = np.full(3, (mean - reach).min()), np.full(3, (mean + reach).max())
        for _ in range(60):
            middle = (low + high) / 2
            below = special.stdtr(self.freedom, (middle[:, None] - mean) / deviation) @ self.weights
            low, high = np.where(below < [0.025, 0.5, 0.975], [middle, high], [low, middle])
        return middle


def believe(groups: Groups, new: np.ndarray, scale: np.ndarray, categorical: np.ndarray) -> Belief:
    """About the groups' points, and then the untried points `new`."""
    x, counts, y, squares = groups
    n, repeats, points = len(y), int((counts - 1).sum()), np.vstack([x, new])
    smooth = np.array([ensemble.correlation(points, x, f * scale, categorical) for f in _FACTORS])
    kept, own = np.arange(len(_SHARE)), np.ones(n)  # each point's noise, over the usual one
    prior = np.log([_LUCK[share] for share in _SHARE])
    for is_first in (True, False):
        luck = (_NUGGET * _SHARE)[kept, None]
        rough = _NUGGET[kept, None] - luck
        cross = smooth[_FACTOR[kept].astype(int)] + rough[..., None] * np.eye(len(points), n)
        errors = luck * own / counts
        within = (squares / own).sum() / luck[:, 0]
        found = ensemble.fit(cross[:, :n] + errors[..., None] * np.eye(n), y, within, repeats)
        evidence = prior[kept] + found.log_evidence - 0.5 * repeats * np.log(luck[:, 0])
        weights, noise = ensemble.shares(evidence), found.variance[:, None] * luck
        if is_first:  # a point whose results scatter, or lie far from the rest, is noisier
            misses = (errors * found.weights) ** 2
            doubt = errors - errors**2 * np.diagonal(found.inverse, axis1=1, axis2=2)
            surprise = weights @ ((squares + counts * misses) / noise + counts * doubt / luck)
            own = (_TAILS + surprise) / (_TAILS + counts)
            kept = kept[weights > _NEGLIGIBLE * weights.max()]
    means, variances = ensemble.predict(found, cross, 1 + rough)
    noises = noise * np.append(own, np.ones(len(new)))
    counts, chance = np.append(counts, np.zeros(len(new))), weights @ (luck[:, 0] > _MUCH_LUCK)
    return Belief(weights, means, variances, noises, counts, max(n - 1 + repeats, 1), chance)


def expected_gain(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """E[max(y, 0)] for a normal y."""
    z = mean / (deviation := deviation + 1e-12)
    return mean * special.ndtr(z) + deviation * np.exp(-0.5 * z * z) / (2 * np.pi) ** 0.5


def worth_of_a_run(belief: Belief, n_tried: int, running: np.ndarray) -> np.ndarray:
    """For each point, how much one more result there is expected to improve the choice among the
    first `n_tried`: the knowledge gradient. `running` counts the results that are on their way."""
    weights, means, variances, noises = belief[:4]
    variances = variances / (1 + running * variances / noises)
    shift = variances / np.sqrt(variances + noises)
    order = np.argsort(belief.mean[:n_tried])
    rival = np.where(np.arange(len(running)) == order[0], order[:2][-1], order[0])
    return weights @ expected_gain(-np.abs(belief.mean - belief.mean[rival]), shift)


def winners_quantiles(mean: float, error: float, freedom: float, others: np.ndarray) -> np.ndarray:
    """The 2.5%, 50% and 97.5% quantiles of a true mean whose estimate was chosen for being less
    than the `others`: the hybrid estimator of Andrews, Kitagawa and McCloskey (2024)."""
    if not (len(others) and error > 0):
        return mean + error * special.stdtrit(freedom, np.array([0.025, 0.5, 0.975]))
    slack = 0.005  # the chance that any estimate is further than `reach` from its truth
    reach = special.stdtrit(freedom, 1 - slack / (2 * (len(others) + 1)))
    z = np.sinh(np.linspace(-1, 1, 4001) * np.arcsinh(reach))  # the estimate less the truth
    top = np.minimum(z + (others.min() - mean) / error, reach)
    least = special.stdtr(freedom, -reach)
    chance = (special.stdtr(freedom, z) - least) / (special.stdtr(freedom, top) - least + 1e-12)
    tail = (0.05 - slack) / (1 - slack) / 2
    return mean - error * np.interp([1 - tail, 0.5, tail], np.maximum.accumulate(chance), z)
