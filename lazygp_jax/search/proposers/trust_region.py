"""One trust region that restarts, which lets a long search go on converging at a bounded cost.

A model of the whole space cannot resolve the last details of one basin. So a long study is a series
of descents. The region is a Gaussian that follows the best of a descent's latest results, as in
CMA-ES. A small GP of those results picks each trial among draws from it. When a descent stalls, the
next one starts from random points.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History, KernelFit, ranking
from lazygp_jax.search.options import Options
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.search.proposers.move import Frame, Move
from lazygp_jax.search.proposers.whole_space import Climber
from lazygp_jax.search.surrogates import training
from lazygp_jax.space.encoding import Space

FIRST = 128  # results before the first descent: so many fit the model's first compiled shape
EPOCH = 16  # a region and its kernel last for this many results, so that the factor is extended
# The share of the latest results that shape the region, and of its shape that an epoch renews.
# With no memory, a few unlucky epochs flatten it for good.
_RATE = 0.3
_DRAWS = 128  # for each trial; with few, the model has too little to choose from


class TrustRegion(NamedTuple):
    n: int  # it was drawn after this many results
    rows: np.ndarray  # those of them that its model holds
    elite: np.ndarray  # the best of those, as points
    covariance: np.ndarray

    def _axes(self, space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre, and the matrices from and to the coordinates in which it is round."""
        numbers = np.ix_(~space.categorical, ~space.categorical)
        # On a grid, the next level stays within reach.
        least = np.diag([(0.5 / axis.levels) ** 2 if axis.levels else 1e-20 for axis in space.axes])
        variances, axes = np.linalg.eigh((self.covariance + least)[numbers])
        deviations = np.sqrt(variances.clip(1e-14 * variances.max()))
        back, into = np.zeros_like(least), np.eye(len(space))
        back[numbers], into[numbers] = (axes * deviations).T, axes / deviations / 5
        return np.where(space.categorical, 0, self.elite.mean(axis=0)), back, into

    def frame(self, space: Space) -> Frame:
        """Five deviations span its unit cube, so that the usual priors suit its model."""
        centre, _, into = self._axes(space)
        return Frame(centre, into)

    def draw(self, space: Space, rng: np.random.Generator, count: int) -> np.ndarray:
        """Each has the categories of a good result, about one of them drawn afresh."""
        centre, back, _ = self._axes(space)
        shape = count, len(space)
        fresh = rng.random(shape) < 1 / len(space)
        choices = np.where(fresh, space.at(rng.random(shape)), rng.choice(self.elite, count))
        return np.where(space.categorical, choices, centre + rng.normal(size=shape) @ back)


def _window(space: Space) -> int:
    """How many results a descent's model holds. With an epoch's more, they just fit a capacity."""
    return min(max(10 * len(space), 48), 96 if len(space) <= 12 else 224)


class Descents:
    """What it answers depends on the history alone. The rest is a cache, for one history."""

    def __init__(self) -> None:
        self._follow(None)

    def _follow(self, history: History | None) -> None:
        self._history, self._known = history, FIRST - EPOCH
        self._record: list[int] = []  # the best result before the present descent, if any
        self._begin(0)

    def _begin(self, start: int) -> None:
        self._start = start
        self._bests: list[int] = []  # the descent's best result after each epoch
        self._region: TrustRegion | None = None

    def _has_stalled(self, history: History) -> bool:
        """Whether two windows of results left it where it was, or one left it further behind
        the record than two more could make up."""
        (x, loss, *_), epochs = history.observations(), _window(history.space) // EPOCH
        if len(self._bests) <= epochs:
            return False
        now, before = self._bests[-1], self._bests[-1 - epochs]
        if (
            len(self._bests) > 2 * epochs
            and np.abs(x[now] - x[self._bests[-1 - 2 * epochs]]).max() < 1e-5
        ):
            return True
        behind = loss[now] - loss[_ranked(history, [*self._record, now])[0]]
        return bool(behind > 2 * abs(loss[before] - loss[now]))

    def _advance(self, history: History, n: int) -> None:
        space, last = history.space, self._region
        latest = np.arange(max(self._start, n - _window(space)) if last else self._start, n)
        ranked = _ranked(history, [*latest, *self._bests[-1:]])
        if len(ranked) < 2:  # nearly all have failed
            self._begin(self._start if last is None else n)
            return
        self._bests.append(ranked[0])
        rows = np.union1d(latest[-_window(space) :], ranked[:1])
        elite = history.observations().x[ranked[: math.ceil(_RATE * min(len(ranked), len(rows)))]]
        apart = elite - elite.mean(axis=0)
        before = last.covariance if last else np.eye(len(space)) / 7**2  # as CMA-ES starts
        covariance = before + _RATE * (apart.T @ apart / len(elite) - before)
        self._region = TrustRegion(n, rows, elite, covariance)
        if self._has_stalled(history):
            self._record = _ranked(history, [*self._record, ranked[0]])[:1].tolist()
            self._begin(n)

    def region(self, history: History) -> TrustRegion | None:
        """None until the present descent has results enough."""
        if history is not self._history:
            self._follow(history)
        while self._known + EPOCH <= len(history):
            self._advance(history, self._known + EPOCH)
            self._known += EPOCH
        return self._region


def _ranked(history: History, rows: list[int]) -> np.ndarray:
    distinct = np.unique(rows)
    return distinct[ranking(history.observations().outputs[distinct])]


def is_wanted(problem: Problem, options: Options) -> bool:
    """It needs one objective to rank by, a continuum, and a kernel that it may turn and zoom."""
    may_turn = options.surrogate == "bounded" and isinstance(options.kernel, str)
    is_smooth = options.lag != math.inf and not all(axis.levels for axis in problem.space.axes)
    return options.escape and problem.n_objectives == 1 and may_turn and is_smooth


def suits(history: History) -> bool:
    """A region is drawn from final losses, and is too small a place for derivatives to pay."""
    return not (history.n_stopped or history.n_slopes)


class _Descender:
    def __init__(self, setup: Setup) -> None:
        self._climber, self._surrogate = Climber(setup), setup.surrogate
        self._descents = Descents()
        self._fitted: tuple[TrustRegion, KernelFit] | None = None

    def _fit(self, region: TrustRegion, data: training.TrainingData) -> KernelFit:
        if self._fitted is None or self._fitted[0] is not region:
            rng = np.random.default_rng(region.n)
            self._fitted = region, self._surrogate.model.fit_locally(data, region.n, rng)
        return self._fitted[1]

    def __call__(self, request: Request) -> list[Start]:
        history, space = request.history, request.history.space
        if request.fixed or len(history) < FIRST or not suits(history):
            return []
        if (region := self._descents.region(history)) is None:
            return [Start(design.random_point(history, request.rng), "random")]
        rows, frame = np.append(region.rows, np.arange(region.n, len(history))), region.frame(space)
        data = training.gather(history, None, rows, region.n)
        data = data._replace(x=frame.encode(data.x), running=frame.encode(data.running))
        move = Move(space.lower, space.upper, data, self._fit(region, data))
        move = move._replace(frame=frame, points=region.draw(space, request.rng, _DRAWS))
        return self._climber.best(request, move, 1)


def build(setup: Setup) -> Proposer | None:
    wanted = setup.options.strategy == "gp" and is_wanted(setup.problem, setup.options)
    return _Descender(setup) if wanted else None
