"""What a scaled study believes: the best params at any size, their loss, and its own doubts."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.models import levels, scaling
from lazygp_jax.search.scales import candidates, evidence
from lazygp_jax.search.scales.ladder import Ladder, Sizes
from lazygp_jax.search.surrogates.training import TrainingData

QUANTILES = (0.025, 0.5, 0.975)
_MOST_RUNS = 400
_EVALUATIONS = 150  # of a fit
_DRIFTS = 12  # draws, each with its mirror image
_DRAWS = 1000  # of a loss
_BEYOND_THE_WORST = 3.0  # params poorer than any run are within this factor of the poorest
_CENTRES = 8
_NEAR = 192
_ZOOMS = (1.0, 0.4, 0.15, 0.05)  # the rounds of the search for the best params
_COST_OF_A_BOUND = 0.04  # of a typical gap
_SIZES_TO_CHECK = 3  # the largest, and two from which to learn the drift
_RUNS_TO_CHECK = 3  # at the largest
_MISLEADING = 0.1  # of a typical gap
_SURE = 0.8
_SHORT_REACH = 2.0  # times shorter than the prior's


class Check(NamedTuple):
    """How the smaller sizes did at predicting the best params of the largest that was run."""

    sizes: Sizes
    regret: float  # in the loss's units
    is_misled: bool


class Belief:
    """The same results always give the same figures."""

    def __init__(self, ladder: Ladder, data: TrainingData, fit: KernelFit | None) -> None:
        self.ladder = ladder
        self._data = data
        self._fit = fit
        self.evidence = evidence.gather(ladder, data, _MOST_RUNS)
        prior = self.evidence.prior
        starts = [prior.median]
        if fit is not None:
            starts.append(evidence.kernel_of(ladder, self.evidence, fit))
        self.kernel = scaling.fit(self.evidence.runs, prior, starts, _EVALUATIONS)
        self._posterior = scaling.condition(self.kernel, self.evidence.runs, ladder.categorical)
        self._optima: dict[tuple, np.ndarray] = {}

    @functools.cached_property
    def sizes_run(self) -> list[Sizes]:
        return [self.ladder.sizes_at(s) for s in self.evidence.sizes]

    def _nearest_size(self, s: np.ndarray, least_runs: int = 1) -> int:
        distances = np.linalg.norm(self.evidence.sizes - s, axis=1)
        return int(np.lexsort([distances, self.evidence.runs.counts < least_runs])[0])

    # The drift

    @functools.cached_property
    def _drift_covariance(self) -> np.ndarray:
        """Widened as Student's t is, since the runs have also had to fit the landscape."""
        freedom = max(self._posterior.freedom - len(self.ladder.tuned), 2)
        widening = special.stdtrit(freedom, QUANTILES[-1]) / special.ndtri(QUANTILES[-1])
        found = scaling.drift_covariance(self.kernel, self.evidence.runs, self.evidence.prior)
        return widening**2 * found

    def drift_quantiles(self) -> np.ndarray:
        """[tuned, scales, 3], as exponents, or off a log scale in the parameter's own units."""
        deviation = np.sqrt(self._drift_covariance.diagonal()).reshape(self.kernel.drift.shape)
        found = self.kernel.drift[..., None] + deviation[..., None] * special.ndtri(QUANTILES)
        return found * self.ladder.drift_units[:, None, None]

    @functools.cached_property
    def _ensemble(self) -> list[scaling.Posterior]:
        variances, axes = np.linalg.eigh(self._drift_covariance)
        normal = np.random.default_rng(0).normal(size=(_DRIFTS, len(variances)))
        normal /= np.sqrt((normal**2).mean(axis=0))
        steps = (normal * np.sqrt(variances.clip(0)) @ axes.T).reshape(-1, *self.kernel.drift.shape)
        kernels = [
            self.kernel._replace(drift=self.kernel.drift + step) for step in (*steps, *-steps)
        ]
        return [scaling.condition(k, self.evidence.runs, self.ladder.categorical) for k in kernels]

    # The best params

    def _moments(self, ensemble: list[scaling.Posterior], points: np.ndarray) -> np.ndarray:
        """Means and variances [2, members, m]."""
        at = self.ladder.for_the_model(points, self.evidence.sizes)
        return np.array([scaling.moments(found, at) for found in ensemble]).transpose(1, 0, 2)

    def _off_centre(self, points: np.ndarray) -> np.ndarray:
        """A slight cost, in warped units, or a parameter that does nothing would end on a bound."""
        is_number = ~(self.ladder.is_size | self.ladder.space.categorical)
        to_the_bounds = (2 * points[:, is_number] - 1) ** 2
        return np.log1p(_COST_OF_A_BOUND * to_the_bounds.sum(1) / np.exp(self.kernel.log_offset))

    def _search(self, ensemble: list[scaling.Posterior], sizes: Sizes) -> np.ndarray:
        """The allowed point with the least expected gap. So it keeps away from walls."""
        rng = np.random.default_rng(0)
        ladder = self.ladder
        centres = candidates.of_runs(ladder, self._posterior, sizes)
        for zoom in _ZOOMS:
            drawn = candidates.widened(centres, rng, _NEAR, _NEAR // 2 if zoom == 1 else 0, zoom)
            points = drawn.at(sizes)
            means, variances = self._moments(ensemble, points)
            expected = special.logsumexp(means + variances / 2, axis=0)
            expected += self._off_centre(points)
            if ladder.space.constraints:
                is_allowed = [ladder.allows(ladder.params(point, sizes)) for point in points]
                expected[~np.array(is_allowed)] = np.inf
            order = np.argsort(expected, kind="stable")
            centres = drawn.select(order[:_CENTRES])
        if not np.isfinite(expected[order[0]]):
            raise ValueError(f"No params were found that meet the constraints at {sizes}.")
        return points[order[0]]

    def likeliest_optimum(self, sizes: Sizes) -> np.ndarray:
        """With no regard for the doubt about the drift."""
        return self._search([self._posterior], sizes)

    def optimum_of_a_run_size(self, size: int) -> np.ndarray:
        if (size,) not in self._optima:
            self._optima[size,] = self.likeliest_optimum(self.sizes_run[size])
        return self._optima[size,]

    def optimum(self, sizes: Sizes) -> np.ndarray:
        """The point to run at these sizes. Where small runs have misled, no drift is followed."""
        check = self.check
        if check and check.is_misled:
            nearest = self._nearest_size(self.ladder.log_sizes(sizes), _RUNS_TO_CHECK)
            x = self.optimum_of_a_run_size(nearest)[None, ~self.ladder.is_size]
            [point] = self.ladder.points(x, sizes)
            if self.ladder.allows(self.ladder.params(point, sizes)):
                return point
        return self._search(self._ensemble, sizes)

    def path(self, tuned: int, s: np.ndarray) -> np.ndarray:
        """The quantiles [m, 3] of one parameter's best coordinate at the log sizes s [m, scales].

        The line goes through the size nearest the target, as the advice does. Its band has the
        doubt about the drift, and the scatter of the sizes' own optima about the line.
        """
        ladder = self.ladder
        sizes = self.evidence.sizes
        drift = self.kernel.drift[tuned]
        pivot = self._nearest_size(ladder.log_sizes(ladder.target), _RUNS_TO_CHECK)
        points = np.array([self.optimum_of_a_run_size(size) for size in range(len(sizes))])
        optima = points[:, ~ladder.is_size][:, tuned]
        scatter = np.var(optima - sizes @ drift)
        lever = s - sizes[pivot]
        own = np.arange(self.kernel.drift.size).reshape(self.kernel.drift.shape)[tuned]
        of_the_drift = (lever @ self._drift_covariance[np.ix_(own, own)] * lever).sum(axis=1)
        median = optima[pivot] + lever @ drift
        return median[:, None] + np.sqrt(of_the_drift + scatter)[:, None] * special.ndtri(QUANTILES)

    # Losses

    def _losses(self, warped: np.ndarray, size: int) -> np.ndarray:
        return self.evidence.losses(scaling.gaps(self._posterior, warped, size), size)

    def _draws_at_a_run_size(self, points: np.ndarray, size: int) -> np.ndarray:
        """Losses [m, draws]."""
        [mean], [variance] = self._moments([self._posterior], points)
        tails = special.stdtrit(self._posterior.freedom, (np.arange(_DRAWS) + 0.5) / _DRAWS)
        return self._losses(mean[:, None] + np.sqrt(variance)[:, None] * tails, size)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The quantiles [sizes, 3] of the best loss at each size that was run."""
        draws = [
            self._draws_at_a_run_size(self.optimum_of_a_run_size(size)[None], size)[0]
            for size in range(len(self.sizes_run))
        ]
        # However few its runs, a size allows what one of them has reached.
        luck = scaling.luckiest_gap(self._posterior) * self.evidence.scale.unit
        reached = self.evidence.bests[:, None] + luck
        lower, median, upper = np.quantile(draws, QUANTILES, axis=1)[..., None]
        too_high = (median - reached).clip(0)
        return np.hstack([lower - too_high, median - too_high, np.minimum(upper, reached)])

    def _excess_draws(
        self, rng: np.random.Generator, points: np.ndarray, sizes: Sizes, size: int
    ) -> np.ndarray:
        """[m, draws]: the points' losses less the best at their sizes, which have no run, in the
        units of the run size `size`."""
        best = self.optimum_of_a_run_size(size)[None]
        at = self.ladder.for_the_model(np.vstack([best, points]), self.evidence.sizes)
        at = at._replace(size=np.full(len(at.size), size))
        draws = []
        for found in self._ensemble:
            mean, variance = scaling.moments(found, at)
            normal = rng.normal(size=(len(points), _DRAWS // len(self._ensemble)))
            new_doubt = np.sqrt(np.maximum(variance[1:] - variance[0], 0))
            warped = mean[1:, None] + new_doubt[:, None] * normal
            draws.append(self._losses(warped, size) - self._losses(mean[:1], size))
        return np.hstack(draws)

    def _draws_at_a_new_size(self, points: np.ndarray, s: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(0)
        nearest = self._nearest_size(s, _RUNS_TO_CHECK)
        excess = self._excess_draws(rng, points, self.ladder.sizes_at(s), nearest)
        check = self.check
        if check and check.is_misled:  # it may be as wrong again
            excess += check.regret * rng.exponential(size=excess.shape[1])
        lower, median, upper = self.levels.T
        errors = (upper - lower) / (2 * special.ndtri(QUANTILES[-1]))
        typical_gap = float(self.evidence.scale.unit)
        best = levels.sample(
            rng,
            self.evidence.sizes,
            median,
            errors,
            s,
            usual_change=typical_gap,
            count=excess.shape[1],
        )
        return best + excess

    def loss_quantiles(self, points: np.ndarray) -> np.ndarray:
        """[m, 3], of the noise-free loss at points of any sizes."""
        at = self.ladder.for_the_model(points, self.evidence.sizes)
        found = np.empty((len(points), len(QUANTILES)))
        for s in np.unique(at.s, axis=0):
            rows = np.flatnonzero((at.s == s).all(axis=1))
            size = at.size[rows[0]]
            if size == scaling.UNSEEN:
                draws = self._draws_at_a_new_size(points[rows], s)
            else:
                draws = self._draws_at_a_run_size(points[rows], size)
            found[rows] = np.quantile(draws, QUANTILES, axis=1).T
        return found

    def paired_losses(self, points: np.ndarray) -> np.ndarray:
        """Joint draws [draws, m] at points of one size. Only their differences mean anything: the
        level and the units are those of the nearest size that was run."""
        rng = np.random.default_rng(0)
        at = self.ladder.for_the_model(points, self.evidence.sizes)
        size = self._nearest_size(at.s[0], _RUNS_TO_CHECK)
        rows = np.arange(len(points))
        count = _DRAWS // len(self._ensemble)
        at = at._replace(size=np.full(len(points), size))
        draws = []
        for found in self._ensemble:
            joint = scaling.joint(found, self.evidence.prior, at)
            covariance = joint.covariance(rows, rows)
            warped = rng.multivariate_normal(joint.mean, covariance, count, check_valid="ignore")
            draws.append(self._losses(warped, size))
        # Far up a wall the model has seen nothing, and its warp would multiply a guess.
        best = self.evidence.bests[size]
        worst = self.evidence.losses(self.evidence.runs.gap.max(keepdims=True), size) - best
        excess = np.vstack(draws) - best
        unknown = worst * _BEYOND_THE_WORST ** rng.uniform(-1, 1, (len(excess), 1))
        return best + np.where(excess > worst, unknown, excess)

    # Checking itself

    @property
    def sizes_disagree(self) -> bool:
        """Whether they are less alike than was expected, even after the drift is taken out."""
        shortfall = self.evidence.prior.median.log_reach - self.kernel.log_reach
        return bool(shortfall > np.log(_SHORT_REACH))

    @functools.cached_property
    def check(self) -> Check | None:
        """None until enough sizes have been run."""
        if (self.evidence.runs.counts >= _RUNS_TO_CHECK).sum() < _SIZES_TO_CHECK:
            return None
        ladder = self.ladder
        largest = self._nearest_size(ladder.log_sizes(ladder.target), _RUNS_TO_CHECK)
        sizes = self.sizes_run[largest]
        held_out = (ladder.log_sizes_of(self._data.x) == self.evidence.sizes[largest]).all(axis=1)
        smaller = Belief(ladder, self._data.select(~held_out), None)
        predicted = smaller.likeliest_optimum(sizes)
        points = np.array([predicted, self.optimum_of_a_run_size(largest)])
        at = ladder.for_the_model(points, self.evidence.sizes)
        both = scaling.joint(self._posterior, self.evidence.prior, at)
        rows = np.arange(len(points))
        draws = np.random.default_rng(0).multivariate_normal(
            both.mean, both.covariance(rows, rows), _DRAWS, check_valid="ignore"
        )
        gaps = scaling.gaps(self._posterior, draws, largest)
        losses = self.evidence.losses(gaps, largest)
        is_misled = np.mean(gaps[:, 0] - gaps[:, 1] > _MISLEADING) > _SURE
        return Check(sizes, float(np.median(losses[:, 0] - losses[:, 1])), bool(is_misled))


def _believed(history: History, max_steps: int | None, *_version: object) -> Belief:
    data = evidence.results(history, max_steps, running=False)
    return Belief(Ladder(history.space), data, history.fit)


_belief = Fold(_believed)


def of(history: History, max_steps: int | None) -> Belief:
    """Of a history that has a result. It is found again only after a new one."""
    return _belief(history, max_steps, len(history), len(history.superseded), history.fit)
