"""What params are worth over seeds, from noisy results. See docs/results.md.

A result is a smooth function of the params, plus a rough part that is theirs alone, plus the seed's
luck. Only repeats tell the last two apart, so the belief averages over how the variance splits.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from lazygp_jax.models import dense_gp

# The kernels that are averaged over are every combination of these three.
_LENGTHSCALE_FACTORS = (0.6, 1.8)
_NUGGETS = np.geomspace(1e-5, 30, 9)  # the variance that is not smooth, beside the smooth part's 1
# The share of that which is luck, with its prior chance. Until a repeat tells, most of it is.
_LUCK_SHARES = {1e-6: 0.05, 0.3: 0.05, 0.7: 0.1, 1.0: 0.8}

_NOISE_FREEDOM = 4.0  # of each point's own noise about the usual one
_MUCH_LUCK = 0.03  # of the smooth part's variance
_SOME_SCATTER = 0.01  # luck and the rough part together, beside the variance of all points
_NEGLIGIBLE = 1e-3  # a kernel's weight, beside the likeliest one's
_QUANTILES = np.array([0.025, 0.5, 0.975])
_BISECTIONS = 60
_TINY = 1e-12

_LINEAR_UP_TO = 2.0  # in `Units`
_LARGEST = 1e150  # its square must be finite
_FURTHEST_BEYOND = 5  # so that two exponentials of it are finite

_SLACK = 0.005  # the chance that any estimate is further from its truth than the hybrid allows
_GRID = 4001


class Units(NamedTuple):
    """Losses as the model takes them: linear up to `edge`, so that a mean stays a mean, and
    logarithmic beyond, so that a diverged run is only a poor one."""

    centre: float
    unit: float
    edge: float

    @classmethod
    def of(cls, means: np.ndarray, losses: np.ndarray) -> Units:
        least = means.min()
        spreads = np.quantile(means, 0.5) - least, np.ptp(losses), abs(least) * 1e-9, 1e-30
        unit = next(float(spread) for spread in spreads if spread > 0)
        return cls(least + unit, unit, _LINEAR_UP_TO)

    def of_losses(self, losses: np.ndarray) -> np.ndarray:
        y = ((losses - self.centre) / self.unit).clip(-_LARGEST, _LARGEST)
        return np.minimum(y, self.edge) + np.log1p(np.log1p(np.maximum(y - self.edge, 0)))

    def losses(self, y: np.ndarray) -> np.ndarray:
        beyond = np.expm1(np.expm1((y - self.edge).clip(0, _FURTHEST_BEYOND)))
        return self.centre + self.unit * (np.minimum(y, self.edge) + beyond)


class Groups(NamedTuple):
    """The results at each distinct point."""

    x: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # summed, about the mean

    @property
    def n_repeats(self) -> int:
        return int((self.counts - 1).sum())


class Belief(NamedTuple):
    """About points' means over seeds: a mixture [kernels, points] of Student's t."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    noises: np.ndarray  # the variance of one more result
    counts: np.ndarray  # of each point's own results
    freedom: float
    chance_of_much_luck: float
    chance_of_scatter: float  # that the results are not a smooth function of the params

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.means

    def select(self, points: np.ndarray) -> Belief:
        return self._replace(
            means=self.means[:, points],
            variances=self.variances[:, points],
            noises=self.noises[:, points],
            counts=self.counts[points],
        )

    def _deviations(self, i: int) -> np.ndarray:
        # What a point borrows from its neighbours may be off, as real noise is skewed and uneven.
        borrowed = self.noises[:, i] / (1 + self.counts[i]) ** 2
        return np.sqrt(self.variances[:, i] + borrowed) + _TINY

    def chance_below(self, i: int, levels: np.ndarray) -> np.ndarray:
        """That the mean of point i is below each of the levels."""
        z = (levels[:, None] - self.means[:, i]) / self._deviations(i)
        return special.stdtr(self.freedom, z) @ self.weights

    def quantiles(self, i: int) -> np.ndarray:
        """Of point i, at 2.5%, 50% and 97.5%."""
        mean = self.means[:, i]
        reach = special.stdtrit(self.freedom, _QUANTILES[-1]) * self._deviations(i)
        low = np.full(len(_QUANTILES), (mean - reach).min())
        high = np.full(len(_QUANTILES), (mean + reach).max())
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = self.chance_below(i, middle)
            low, high = np.where(below < _QUANTILES, [middle, high], [low, middle])
        return middle


class _Kernels(NamedTuple):
    """An entry for each kernel. Variances are beside the smooth part's 1."""

    lengthscale: np.ndarray  # an index into `_LENGTHSCALE_FACTORS`
    rough: np.ndarray  # [kernels, 1], like `luck`
    luck: np.ndarray
    log_prior: np.ndarray


def _all_kernels() -> _Kernels:
    grid = itertools.product(range(len(_LENGTHSCALE_FACTORS)), _NUGGETS, _LUCK_SHARES)
    lengthscale, nugget, share = np.array([*grid]).T
    luck = (nugget * share)[:, None]
    log_prior = np.log([_LUCK_SHARES[each] for each in share])
    return _Kernels(lengthscale.astype(int), nugget[:, None] - luck, luck, log_prior)


_KERNELS = _all_kernels()


class _Mixture(NamedTuple):
    gps: dense_gp.Fit
    weights: np.ndarray
    cross: np.ndarray  # [kernels, points, groups]
    errors: np.ndarray  # [kernels, groups]: the variance that luck gives each group's mean
    noise: np.ndarray  # [kernels, 1]: the usual variance of one result


def _mixture(
    groups: Groups, smooth: np.ndarray, kernels: _Kernels, noisiness: np.ndarray
) -> _Mixture:
    """`noisiness` is each group's noise, over the usual one."""
    n_points, n = smooth.shape[1:]
    cross = smooth[kernels.lengthscale] + kernels.rough[..., None] * np.eye(n_points, n)
    errors = kernels.luck * noisiness / groups.counts
    covariance = cross[:, :n] + errors[..., None] * np.eye(n)
    scatter = (groups.squares / noisiness).sum() / kernels.luck[:, 0]
    gps = dense_gp.fit(covariance, groups.means, scatter, groups.n_repeats)
    of_repeats = 0.5 * groups.n_repeats * np.log(kernels.luck[:, 0])
    weights = dense_gp.shares(kernels.log_prior + gps.log_evidence - of_repeats)
    return _Mixture(gps, weights, cross, errors, gps.variance[:, None] * kernels.luck)


def _noisiness(groups: Groups, mixture: _Mixture, luck: np.ndarray) -> np.ndarray:
    """A point whose results scatter, or lie far from the rest, is noisier."""
    errors = mixture.errors
    misses = (errors * mixture.gps.weights) ** 2
    doubt = errors - errors**2 * np.diagonal(mixture.gps.inverse, axis1=1, axis2=2)
    seen = (groups.squares + groups.counts * misses) / mixture.noise
    surprise = mixture.weights @ (seen + groups.counts * doubt / luck)
    return (_NOISE_FREEDOM + surprise) / (_NOISE_FREEDOM + groups.counts)


def believe(groups: Groups, new: np.ndarray, scale: np.ndarray, categorical: np.ndarray) -> Belief:
    """About the groups' points, and then the untried points `new`."""
    points = np.vstack([groups.x, new])
    scales = [factor * scale for factor in _LENGTHSCALE_FACTORS]
    smooth = np.array([dense_gp.correlation(points, groups.x, s, categorical) for s in scales])

    # A first pass, with one noise for all points, finds each one's own and the kernels that count.
    first = _mixture(groups, smooth, _KERNELS, np.ones(len(groups.x)))
    noisiness = _noisiness(groups, first, _KERNELS.luck)
    counts_at_all = first.weights > _NEGLIGIBLE * first.weights.max()
    kernels = _Kernels(*(part[counts_at_all] for part in _KERNELS))

    mixture = _mixture(groups, smooth, kernels, noisiness)
    means, variances = dense_gp.predict(mixture.gps, mixture.cross, 1 + kernels.rough)
    scatter = mixture.gps.variance * (kernels.luck + kernels.rough)[:, 0]
    return Belief(
        mixture.weights,
        means,
        variances,
        noises=mixture.noise * np.append(noisiness, np.ones(len(new))),
        counts=np.append(groups.counts, np.zeros(len(new))),
        freedom=max(len(groups.x) - 1 + groups.n_repeats, 1),
        chance_of_much_luck=mixture.weights @ (kernels.luck[:, 0] > _MUCH_LUCK),
        chance_of_scatter=mixture.weights @ (scatter > _SOME_SCATTER * groups.means.var()),
    )


def expected_gain(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """E[max(y, 0)] for a normal y."""
    deviation = deviation + _TINY
    z = mean / deviation
    return mean * special.ndtr(z) + deviation * np.exp(-0.5 * z * z) / (2 * np.pi) ** 0.5


def worth_of_a_run(belief: Belief, n_tried: int, running: np.ndarray) -> np.ndarray:
    """For each point, how much one more result there is expected to improve the choice among the
    first `n_tried`: the knowledge gradient. `running` counts the results that are on their way."""
    variances = belief.variances / (1 + running * belief.variances / belief.noises)
    shift = variances / np.sqrt(variances + belief.noises)
    order = np.argsort(belief.mean[:n_tried])
    leader = order[0]
    runner_up = order[:2][-1]
    rival = np.where(np.arange(len(running)) == leader, runner_up, leader)
    return belief.weights @ expected_gain(-np.abs(belief.mean - belief.mean[rival]), shift)


def winners_quantiles(mean: float, error: float, freedom: float, others: np.ndarray) -> np.ndarray:
    """The 2.5%, 50% and 97.5% quantiles of a true mean whose estimate was chosen for being less
    than the `others`: the hybrid estimator of Andrews, Kitagawa and McCloskey (2024)."""
    if not (len(others) and error > 0):
        return mean + error * special.stdtrit(freedom, _QUANTILES)
    reach = special.stdtrit(freedom, 1 - _SLACK / (2 * (len(others) + 1)))
    z = np.sinh(np.linspace(-1, 1, _GRID) * np.arcsinh(reach))  # the estimate less the truth
    top = np.minimum(z + (others.min() - mean) / error, reach)
    least = special.stdtr(freedom, -reach)
    chance = (special.stdtr(freedom, z) - least) / (special.stdtr(freedom, top) - least + _TINY)
    tail = (2 * _QUANTILES[0] - _SLACK) / (1 - _SLACK) / 2
    return mean - error * np.interp([1 - tail, 0.5, tail], np.maximum.accumulate(chance), z)
