"""In a study with a `Scale`: chooses each run's size and params by what it would tell about the
best params at the target, for its cost."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lazygp_jax.core import contexts, ranking
from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History
from lazygp_jax.models import information, scaling
from lazygp_jax.search import costs
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Fitted, Request
from lazygp_jax.search.scales import candidates, evidence
from lazygp_jax.search.scales.candidates import Candidates
from lazygp_jax.search.scales.ladder import Ladder, Sizes
from lazygp_jax.search.scales.surrogate import MOST_RUNS

_CENTRES = 6  # best runs to look around
_NEAR = 320
_ANYWHERE = 96
_SHORTLIST = 128
_OPTIMISM = 2.0  # deviations, in making the shortlist
_PROBES = 64  # of each kind, in choosing the params
_PROBES_A_SIZE = 16  # and in choosing the size
_CONTENDERS = 20  # draws of the best params at the target
_MOST_AT_A_SIZE = MOST_RUNS // 2  # while a larger one fits: the model has no room for more
_MOST_SIZES = 6  # that one step weighs
_FAILURES_TO_GIVE_UP = 3  # at a size where no run has worked, as when it does not fit in memory
_LEAST_SHARE = 12  # runs at a size, before a limit on trials makes the search move up
_LEAST_HORIZON = 32  # runs at the smallest size


class _Offer(NamedTuple):
    """A size that the budget has room for."""

    sizes: Sizes
    cost: float


class Chooser:
    """One step's."""

    def __init__(self, ladder: Ladder, request: Request, model: Fitted) -> None:
        self._ladder = ladder
        self._request = request
        self._evidence = evidence.gather(ladder, model.data, MOST_RUNS)
        kernel = evidence.kernel_of(ladder, self._evidence, model.fit)
        self._posterior = scaling.condition(kernel, self._evidence.runs, ladder.categorical)
        self._running = model.data.running

    def _for_the_model(self, points: np.ndarray) -> scaling.Points:
        return self._ladder.for_the_model(points, self._evidence.sizes)

    def _at_the_target(self, drawn: Candidates) -> scaling.Points:
        points = self._for_the_model(drawn.at(self._ladder.target))
        return points._replace(size=np.full(len(points.size), scaling.UNSEEN))

    def _shortlist(self) -> Candidates:
        """The params that may be best at the target, with the best guess first."""
        tried = candidates.of_runs(self._ladder, self._posterior, self._ladder.target)
        means = scaling.mean(self._posterior, self._at_the_target(tried))
        centres = tried.select(np.argsort(means)[:_CENTRES])
        drawn = candidates.widened(centres, self._request.rng, _NEAR, _ANYWHERE)
        mean, variance = scaling.moments(self._posterior, self._at_the_target(drawn))
        hope = mean - _OPTIMISM * np.sqrt(variance)
        hope[mean.argmin()] = -np.inf
        return drawn.select(np.argsort(hope)[:_SHORTLIST])

    def _points(self, drawn: Candidates, sizes: Sizes) -> np.ndarray:
        points = drawn.at(sizes)
        fixed = self._request.fixed
        if fixed:
            points = points.clip(*design.pinned(self._ladder.space, fixed))
        return points

    def _joint(self, *parts: scaling.Points) -> tuple[scaling.Joint, list[np.ndarray]]:
        """With the rows that each part has in it."""
        ends = np.cumsum([len(part.size) for part in parts])
        rows = np.split(np.arange(ends[-1]), ends[:-1])
        return scaling.joint(self._posterior, self._evidence.prior, scaling.joined(*parts)), rows

    def _options(self, target: scaling.Points, runs: np.ndarray, size: np.ndarray) -> tuple:
        """The means at the target, and the runs as options once those under way have ended."""
        everything = np.vstack([runs, self._running])
        joint, (of_target, of_runs) = self._joint(target, self._for_the_model(everything))
        covariance = joint.covariance(of_runs, of_runs) + np.diag(joint.noises(of_runs))
        cross = joint.covariance(of_target, of_runs)
        options = information.Options(covariance, cross - cross.mean(axis=0), size)
        for run in range(len(runs), len(everything)):
            options = options.after(run)
        n = len(runs)
        options = information.Options(options.covariance[:n, :n], options.cross[:, :n], size)
        return joint.mean[of_target], options

    def _probes(self, contenders: Candidates, count: int) -> Candidates:
        """Runs to choose among: the leading contenders, and as many on the walls around the first,
        since the walls of a bowl place its minimum better than its floor does."""
        lengthscale = np.exp(self._posterior.kernel.log_lengthscale)
        leading = contenders.select(np.arange(min(count, len(contenders.x))))
        return candidates.with_a_ring(leading, self._request.rng, count, lengthscale)

    def _contenders(self, shortlist: Candidates) -> Candidates:
        joint, [rows] = self._joint(self._at_the_target(shortlist))
        covariance = joint.covariance(rows, rows) + joint.least_noise * np.eye(len(rows))
        normal = self._request.rng.normal(size=(len(rows), _CONTENDERS))
        draws = joint.mean[:, None] + np.linalg.cholesky(covariance) @ normal
        winners: list[int] = []
        for draw in draws.T:  # distinct, so that they differ even when one is far ahead
            draw[winners] = np.inf
            winners.append(int(draw.argmin()))
        return shortlist.select(np.array(winners))

    def _is_new(self, sizes: Sizes) -> bool:
        return not _n_runs(self._request.history, sizes)

    def _by_worth(self, shortlist: Candidates, offers: list[_Offer], budget: float) -> list[Sizes]:
        """The size to run first, and then the others from the cheapest."""
        if len(offers) == 1:
            return [offers[0].sizes]
        contenders = self._contenders(shortlist)
        probes = self._probes(shortlist, _PROBES_A_SIZE)
        runs = np.vstack([self._points(probes, offer.sizes) for offer in offers])
        size = np.repeat(np.arange(len(offers)), len(probes.x))
        _, options = self._options(self._at_the_target(contenders), runs, size)
        run_costs = np.array([offer.cost for offer in offers])
        is_new = np.array([self._is_new(offer.sizes) for offer in offers])
        first = information.next_size(options, run_costs, is_new, budget)
        return [offers[first].sizes, *(o.sizes for i, o in enumerate(offers) if i != first)]

    def _at_size(self, shortlist: Candidates, sizes: Sizes) -> Start | None:
        request = self._request
        points = self._points(self._probes(shortlist, _PROBES), sizes)
        if self._is_new(sizes):  # its first run is the one that the others there will have to beat
            order = np.arange(len(points))
        else:
            target = self._at_the_target(shortlist)
            mean, options = self._options(target, points, np.zeros(len(points), int))
            shift = options.cross / np.sqrt(options.covariance.diagonal())
            order = np.lexsort([-options.gains(), -information.knowledge_gradient(mean, shift)])
        is_usable = self._ladder.are_allowed(points) & _affordable(request, points)
        for row in order[is_usable[order]]:
            params = self._ladder.params(points[row], sizes)
            if design.is_open(request.history, params):
                return Start(params, "model")
        return None

    def choose(self) -> list[Start]:
        shortlist = self._shortlist()
        offers, budget = _offers(self._ladder, self._request, shortlist.select(np.arange(1)))
        for sizes in self._by_worth(shortlist, offers, budget) if offers else ():
            start = self._at_size(shortlist, sizes)
            if start:
                return [start]
        return []


def _affordable(request: Request, points: np.ndarray) -> np.ndarray:
    estimate = costs.estimate(request.history, points) if request.outlook.cost < math.inf else None
    if estimate is None:
        return np.ones(len(points), bool)
    return request.outlook.has_room_for(*estimate)


def _n_runs(history: History, sizes: Sizes) -> int:
    """Those under way too."""
    context = ranking.context_of(history.space, sizes)
    running = [ranking.context_of(history.space, params) for params in history.pending.values()]
    return int(contexts.of_history(history).rows_of(context).sum()) + running.count(context)


def _works(history: History, sizes: Sizes) -> bool:
    rows = contexts.of_history(history).rows_of(ranking.context_of(history.space, sizes))
    failed = np.isnan(history.arrays().loss[rows])
    return len(failed) < _FAILURES_TO_GIVE_UP or not failed.all()


def _costs_and_budget(request: Request, points: np.ndarray, volumes: np.ndarray) -> tuple:
    """In the unit of the limit that is set. With none, a cost is what is reported, or else time,
    and the study is taken to go on for as long again."""
    history = request.history
    outlook = request.outlook
    by_time = outlook.seconds < math.inf and outlook.cost == math.inf
    estimate = None if by_time else costs.estimate(history, points)
    is_reported = estimate is not None
    estimate = estimate or costs.estimate(history, points, in_seconds=True)
    run_costs = volumes if estimate is None else estimate.median
    if estimate is not None and (by_time or (is_reported and outlook.cost < math.inf)):
        return run_costs, outlook.seconds if by_time else outlook.cost
    seen = history.arrays().x
    so_far = costs.estimate(history, seen[-MOST_RUNS:], in_seconds=not is_reported)
    spent = 0.0 if so_far is None else so_far.median.sum()
    return run_costs, max(spent, _LEAST_HORIZON * run_costs.min())


def _within_their_shares(request: Request, listed: list[Sizes]) -> list[Sizes]:
    """A limit on trials or steps puts no price on size, so each size gets an equal share of it."""
    history = request.history
    outlook = request.outlook
    if min(outlook.cost, outlook.seconds) < math.inf:
        return listed
    lengths = [result.curve.steps[-1] for result in history.results[-MOST_RUNS:] if result.curve]
    runs_left = min(outlook.new_trials, outlook.steps / np.mean(lengths or [1]))
    n_runs = len(history) + len(history.pending) + runs_left
    share = max(n_runs / len(listed), _LEAST_SHARE)
    return [sizes for sizes in listed if _n_runs(history, sizes) < share] or listed


def _offers(ladder: Ladder, request: Request, best: Candidates) -> tuple[list[_Offer], float]:
    """From the cheapest, and the budget that is left."""
    given = {name: size for name, size in request.fixed.items() if name in ladder.scales}
    listed = [sizes | given for sizes in ladder.runnable if given.items() <= sizes.items()]
    listed = [sizes for sizes in listed if _works(request.history, sizes)] or listed
    if not listed:
        return [], 0.0
    listed = _within_their_shares(request, listed)
    points = np.vstack([best.at(sizes) for sizes in listed])
    volumes = np.array([math.prod(map(float, sizes.values())) for sizes in listed])
    run_costs, budget = _costs_and_budget(request, points, volumes)
    order = np.argsort(run_costs, kind="stable")
    fits = _affordable(request, points) & (run_costs <= budget)
    order = order[fits[order]] if fits.any() else order[:1]
    has_room = np.array([_n_runs(request.history, listed[i]) < _MOST_AT_A_SIZE for i in order])
    order = order[has_room] if has_room.any() else order[-1:]
    larger = order[1:]
    if len(larger) >= _MOST_SIZES:
        larger = larger[np.sort(request.rng.choice(len(larger), _MOST_SIZES - 1, replace=False))]
    return [_Offer(listed[i], float(run_costs[i])) for i in (order[0], *larger)], budget
