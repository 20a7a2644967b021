"""One trust region that restarts, which lets a long search go on converging at a bounded cost.

A model of the whole space cannot resolve the last details of one basin. The region is a Gaussian
that follows the best of the latest results, as in CMA-ES. A small GP of those results picks each
trial among draws from it. It begins where the model has got to, and `sharing.py` gives it its
turns. When it stalls, it restarts from random points.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.decisions import Start
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.search.acquisition.move import Frame, Move
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.proposers import design, sharing
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.search.proposers.whole_space import Climber
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates import training
from lazygp_jax.search.surrogates.surrogate import Surrogate
from lazygp_jax.space.encoding import Space

FIRST = 128  # results before the first region: so many fit the model's first compiled shape
EPOCH = 16  # a region and its kernel last for this many results, so that the factor is extended
# The share of the latest results that shape the region, and of its shape that an epoch renews.
# With no memory, a few unlucky epochs flatten it for good.
_RATE = 0.3
_DRAWS = 1024  # with few, the model has too little to choose from
_DRAWS_FOR_A_BATCH = 2048
_DEVIATIONS_IN_A_RANGE = 7  # at a restart, as CMA-ES begins
_DEVIATIONS_IN_A_FRAME = 5  # so that the usual priors suit the region's model
_LEAST_VARIANCE = 1e-20
_FLATTEST = 1e-14  # the least ratio of the variances along two axes

# The window is how many results the region's model holds. With an epoch's more, each of its limits
# just fits a capacity.
_WINDOW_PER_PARAMETER = 10
_LEAST_WINDOW = 48
_WINDOW_FOR_FEW = 96
_WINDOW_FOR_MANY = 224
_FEW_PARAMETERS = 12

_PATIENCE = 2  # windows
_STANDSTILL = 1e-5  # of a range


class TrustRegion(NamedTuple):
    n: int  # it was drawn after this many results
    rows: np.ndarray  # those of them that its model holds
    elite: np.ndarray  # the best of those, as points
    covariance: np.ndarray

    def _axes(self, space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre, and the matrices from and to the coordinates in which it is round."""
        numbers = np.ix_(~space.categorical, ~space.categorical)
        # On a grid, the next level stays within reach.
        least = np.diag(
            [(0.5 / a.levels) ** 2 if a.levels else _LEAST_VARIANCE for a in space.axes]
        )
        variances, axes = np.linalg.eigh((self.covariance + least)[numbers])
        deviations = np.sqrt(variances.clip(_FLATTEST * variances.max()))
        back = np.zeros_like(least)
        back[numbers] = (axes * deviations).T
        into = np.eye(len(space))
        into[numbers] = axes / deviations / _DEVIATIONS_IN_A_FRAME
        return np.where(space.categorical, 0, self.elite.mean(axis=0)), back, into

    def frame(self, space: Space) -> Frame:
        centre, _, into = self._axes(space)
        return Frame(centre, into)

    def draw(self, space: Space, rng: np.random.Generator, count: int) -> np.ndarray:
        """Each has the categories of a good result, about one of them drawn afresh."""
        centre, back, _ = self._axes(space)
        shape = count, len(space)
        is_fresh = rng.random(shape) < 1 / len(space)
        choices = np.where(is_fresh, space.at(rng.random(shape)), rng.choice(self.elite, count))
        return np.where(space.categorical, choices, centre + rng.normal(size=shape) @ back)


def _window(space: Space) -> int:
    most = _WINDOW_FOR_FEW if len(space) <= _FEW_PARAMETERS else _WINDOW_FOR_MANY
    return min(max(_WINDOW_PER_PARAMETER * len(space), _LEAST_WINDOW), most)


def _ranked(history: History, rows: list[int]) -> np.ndarray:
    distinct = np.unique(rows)
    return distinct[ranking.order_of_outputs(history.arrays().outputs[distinct])]


class _Restart(NamedTuple):
    """The search since the region last restarted. Results are given by their rows."""

    start: int = 0
    record: tuple[int, ...] = ()  # the best result before that, if any
    earlier: tuple[int, ...] = ()  # the latest window of its own results, up to its last epoch
    new: tuple[int, ...] = ()  # those since
    bests: tuple[int, ...] = ()  # its best result after each of the latest epochs
    levels: tuple[float, ...] = ()  # and the median loss of its elite, which is steadier
    region: TrustRegion | None = None  # None until it has results enough


def _has_stalled(restart: _Restart, history: History) -> bool:
    """Whether `_PATIENCE` windows left its best point where it was, or so many more at the last
    one's pace would not reach the record."""
    seen = history.arrays()
    epochs = _window(history.space) // EPOCH
    if len(restart.bests) <= epochs:
        return False
    now = restart.bests[-1]
    if len(restart.bests) > _PATIENCE * epochs:
        long_ago = restart.bests[-1 - _PATIENCE * epochs]
        if np.abs(seen.x[now] - seen.x[long_ago]).max() < _STANDSTILL:
            return True
    pace = abs(restart.levels[-1 - epochs] - restart.levels[-1])
    record = _ranked(history, [*restart.record, now])[0]
    return bool(seen.loss[now] - seen.loss[record] > _PATIENCE * pace)


def _covariance_before(restart: _Restart, elite: np.ndarray) -> np.ndarray:
    """The first region is as wide as the best results lie from the best. A restart is wide."""
    if restart.region:
        return restart.region.covariance
    variance = _DEVIATIONS_IN_A_RANGE**-2 if restart.record else np.mean((elite - elite[0]) ** 2)
    return variance * np.eye(elite.shape[1])


def _after_epoch(restart: _Restart, history: History, n: int) -> _Restart:
    seen = history.arrays()
    window = _window(history.space)
    last = restart.region
    own = (*restart.earlier, *restart.new)
    latest = own[-window:] if last else own
    # Until it restarts, it follows the study's best result, whichever side finds that.
    followed = range(last.n, n) if last and not restart.record else ()
    best = _ranked(history, [*latest, *restart.bests[-1:], *followed])[:1]
    ranked = _ranked(history, [*latest, *best])
    if len(ranked) < 2:  # nearly all have failed
        return _Restart(n, restart.record) if last else restart._replace(earlier=own, new=())
    rows = np.union1d(latest[-window:], best)
    elite_rows = ranked[: math.ceil(_RATE * min(len(ranked), len(rows)))]
    elite = seen.x[elite_rows]
    apart = elite - elite.mean(axis=0)
    before = _covariance_before(restart, elite)
    covariance = before + _RATE * (apart.T @ apart / len(elite) - before)
    remembered = np.s_[-_PATIENCE * window // EPOCH :]
    restart = restart._replace(
        earlier=own[-window:],
        new=(),
        bests=(*restart.bests[remembered], best[0]),
        levels=(*restart.levels[remembered], seen.loss[elite_rows[len(elite) // 2]]),
        region=TrustRegion(n, rows, elite, covariance),
    )
    if _has_stalled(restart, history):
        record = _ranked(history, [*restart.record, *best])[0]
        return _Restart(n, (int(record),))
    return restart


def _after_results(restart: _Restart, history: History, new: range) -> _Restart:
    for row in new:
        # The other side's results crowd around the best one, and would shrink the region too soon.
        if row >= FIRST and history.results[row].proposer in sharing.GLOBAL:
            continue
        restart = restart._replace(new=(*restart.new, row))
        if len(restart.new) >= EPOCH and row + 1 >= FIRST:
            restart = _after_epoch(restart, history, row + 1)
    return restart


_restart = Fold(lambda history: _Restart(), _after_results)


def region_of(history: History) -> TrustRegion | None:
    return _restart(history).region


def has_the_turn(history: History, *, is_batch: bool = False) -> bool:
    return sharing.is_local_turn(history, _restart(history).start, is_batch=is_batch)


def _data(history: History, region: TrustRegion, frame: Frame) -> training.TrainingData:
    rows = np.array([*region.rows, *_restart(history).new])
    data = training.gather(history, None, rows, region.n)
    return data._replace(x=frame.encode(data.x), running=frame.encode(data.running))


def _fitted(history: History, surrogate: Surrogate, n: int) -> KernelFit:
    region = region_of(history)
    assert region is not None
    data = _data(history, region, region.frame(history.space))
    return surrogate.model.fit_locally(data, n, np.random.default_rng(n))


_kernel = Fold(_fitted)


def is_wanted(problem: Problem, options: Options) -> bool:
    """It needs one objective to rank by, a continuum, and a kernel that it may turn and zoom."""
    may_turn = options.surrogate == "bounded" and isinstance(options.kernel, str)
    is_smooth = options.lag != math.inf and not all(axis.levels for axis in problem.space.axes)
    return options.escape and problem.n_objectives == 1 and may_turn and is_smooth


def suits(history: History) -> bool:
    """A region is drawn from final losses, and is too small a place for derivatives to pay."""
    return not (history.n_stopped or history.n_slopes)


def build(setup: Setup) -> Proposer | None:
    if setup.options.strategy != "gp" or not is_wanted(setup.problem, setup.options):
        return None
    space = setup.problem.space
    climber = Climber(setup)

    def propose(request: Request) -> list[Start]:
        history = request.history
        if request.fixed or len(history) < FIRST or not suits(history):
            return []
        is_batch = request.batch > 1
        if not has_the_turn(history, is_batch=is_batch):
            return []
        region = region_of(history)
        if region is None:
            return [Start(design.random_point(history, request.rng), "random")]
        frame = region.frame(space)
        move = Move(
            space.lower,
            space.upper,
            _data(history, region, frame),
            _kernel(history, setup.surrogate, region.n),
            frame=frame,
            points=region.draw(space, request.rng, _DRAWS_FOR_A_BATCH if is_batch else _DRAWS),
        )
        return climber.best(request, move, 1)

    return propose
