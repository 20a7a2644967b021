"""Trust regions, which let a long search go on converging at a bounded cost.

A model of the whole space cannot resolve the last details of one basin. So a long study is a series
of descents. Each models only its latest results, in coordinates that are turned and zoomed to fit
the best of them. When it stalls, the model of the whole space picks where the next one starts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import scaling
from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.search.proposers.move import Frame, Move
from lazygp_jax.search.proposers.whole_space import Climber
from lazygp_jax.search.surrogates import training
from lazygp_jax.space.encoding import Space

FIRST = 128  # results before the first descent
EPOCH = 16  # a region, and its kernel, last for this many results
# In the region's widths. Steps that land exactly on the model's best guess creep into the nearest
# ripple, and the region collapses around them.
JITTER = 0.07
_GLOBAL_STEPS = 32  # steps over the whole space before each later descent
_CORE, _ELITE = 0.125, 0.6  # the shares of the window that set the region's centre and its shape
_RADIUS = 2.5  # in the elite's deviations
_ROUNDNESS = 1e-8  # the least variance along any axis, as a share of the mean
_RIDGE = 1e-4
_PATIENCE = 6  # results for each parameter
_LEAST_MOVE = 1e-5  # in the unit cube
_CATCH_UP = 3.0  # a descent that is behind must be on course to lead within this many patiences
_KNOWN = 0.1  # of the cube's diagonal: a descent starts this near the record only by beating it
_TOLERANCE = 1e-3  # by more than this share of the record's lead over a typical early result


class TrustRegion(NamedTuple):
    n: int  # it was drawn after this many results
    rows: np.ndarray  # those of them that its model holds
    frame: Frame
    lower: np.ndarray  # in the frame, like `upper`
    upper: np.ndarray


def plain_floats(space: Space) -> np.ndarray:
    """A mask of the parameters that may be turned: no grid, condition or constraint reads them."""
    bound = {*space.tree.parents, *(name for c in space.constraints for name in c.names)}
    return np.array([not (a.levels or n in bound) for n, a in zip(space, space.axes, strict=True)])


def _window(dimensions: int) -> int:
    """How many results a descent's model holds. With an epoch's more, they just fit a capacity."""
    return min(max(10 * dimensions, 48), 96 if dimensions <= 12 else 224)


def _curvature_axes(z: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """The principal axes of a quadratic through the points z, in which distant ones count less."""
    with np.errstate(over="ignore"):
        gap = scaling.fit(loss, None).gap(loss)
    gram = (1 + z @ z.T / z.shape[1]) ** 2
    weights = np.linalg.solve(gram + _RIDGE * np.diag(np.diagonal(gram) ** 1.5 + gap**2), gap)
    return np.linalg.eigh(z.T * weights @ z)[1]


def _drawn(space: Space, x: np.ndarray, loss: np.ndarray) -> tuple[Frame, np.ndarray, np.ndarray]:
    """The region of points x, best first: centred on the best, and shaped like the better ones."""
    centre, floats = x[0].clip(space.lower, space.upper), plain_floats(space)
    centre = np.where(floats, x[: int(_CORE * len(x)) + 1].mean(axis=0), centre)
    elite = x[: max(round(_ELITE * len(x)), 2 * floats.sum())] - centre
    covariance = elite.T @ elite / len(elite)
    variances, axes = np.linalg.eigh(covariance[np.ix_(floats, floats)])
    deviations = np.sqrt(variances.clip(0) + _ROUNDNESS * variances.mean() + 1e-24)
    turn = _curvature_axes((x - centre)[:, floats] @ axes / deviations, loss)
    widths = 2 * _RADIUS * deviations
    into, back = np.eye(len(space)), np.eye(len(space))
    block = np.ix_(floats, floats)
    into[block], back[block] = axes / widths @ turn, turn.T @ (axes * widths).T
    levels = np.array([axis.levels or 100 for axis in space.axes])
    reach = np.maximum(_RADIUS * np.sqrt(np.diagonal(covariance)), 2 / levels)
    reach[space.categorical | ~space.is_active(centre)] = np.inf
    lower = np.where(floats, 0, np.maximum(centre - reach, space.lower))
    upper = np.where(floats, 1, np.minimum(centre + reach, space.upper))
    return Frame(into, back, np.where(floats, 0.5 - centre @ into, 0)), lower, upper


class Descents:
    """What it answers depends on the history alone. The rest is a cache, for one history."""

    def __init__(self) -> None:
        self._follow(None)

    def _follow(self, history: History | None) -> None:
        self._history, self._known = history, 0
        self._start = 0  # the first result of the present descent's global steps
        self._record = -1  # the best result before it
        self._bests: list[int] = []  # its best result after each epoch
        self._region: TrustRegion | None = None

    def _ranked(self, rows: np.ndarray) -> np.ndarray:
        """The present descent's results among these, best first."""
        assert self._history is not None
        x, loss = self._history.observations()[:2]
        rows = rows[~np.isnan(loss[rows])]
        if self._record >= 0:
            apart = np.mean((x[rows] - x[self._record]).clip(-1, 1) ** 2, axis=1) > _KNOWN**2
            is_global = rows < self._start + _GLOBAL_STEPS
            record, early = loss[self._record], np.sort(loss[:FIRST])[FIRST // 4]
            rows = rows[apart | ~is_global | (loss[rows] < record - _TOLERANCE * (early - record))]
        return rows[np.argsort(loss[rows], kind="stable")]

    def _has_stalled(self, x: np.ndarray, loss: np.ndarray) -> bool:
        patience = max(_PATIENCE * x.shape[1] // EPOCH, 1) + 1
        if len(self._bests) <= patience:
            return False
        now, before = self._bests[-1], self._bests[-1 - patience]
        behind = loss[now] - loss[self._record] if self._record >= 0 else 0
        is_still = np.abs(x[now] - x[before]).max() < _LEAST_MOVE
        return bool(is_still or behind > _CATCH_UP * (loss[before] - loss[now]))

    def _advance(self, history: History, n: int) -> None:
        x, loss = history.observations()[:2]
        if n < max(FIRST, self._start + _GLOBAL_STEPS):
            return
        new = np.arange(n - EPOCH if self._bests else self._start, n)
        best = self._ranked(np.array([*self._bests[-1:], *new]))[:1].tolist()
        self._bests += best
        if not best or self._has_stalled(x, loss):
            known = [row for row in (self._record, *best) if row >= 0]
            self._record = min(known, key=lambda row: loss[row], default=-1)
            self._start, self._bests = n, []

    def region(self, history: History) -> TrustRegion | None:
        """None while the whole space is to be searched."""
        if history is not self._history:
            self._follow(history)
        n = len(history) // EPOCH * EPOCH
        for count in range(self._known + EPOCH, n + 1, EPOCH):
            self._advance(history, count)
        if n != self._known:
            self._known, self._region = n, None
            if self._bests:
                window = _window(len(history.space))
                rows = np.union1d(np.arange(max(self._start, n - window), n), self._bests[-1:])
                if len(ranked := self._ranked(rows)) > 2:
                    drawn = _drawn(history.space, *(a[ranked] for a in history.observations()[:2]))
                    failed = rows[np.isnan(history.observations().loss[rows])]
                    self._region = TrustRegion(n, np.union1d(ranked, failed), *drawn)
        return self._region


def _applies(history: History) -> bool:
    """A region is drawn from final losses, and is too small a place for derivatives to pay."""
    return not (history.n_stopped or history.n_slopes)


class _Descender:
    def __init__(self, setup: Setup, floats: np.ndarray) -> None:
        self._climber, self._surrogate, self._floats = Climber(setup), setup.surrogate, floats
        self._descents = Descents()
        self._fitted: tuple[TrustRegion, KernelFit] | None = None

    def _fit(self, region: TrustRegion, data: training.TrainingData) -> KernelFit:
        if self._fitted is None or self._fitted[0] is not region:
            rng = np.random.default_rng(region.n)
            self._fitted = region, self._surrogate.model.fit_locally(data, region.n, rng)
        return self._fitted[1]

    def __call__(self, request: Request) -> list[Start]:
        history = request.history
        if request.fixed or not (_applies(history) and (region := self._descents.region(history))):
            return []
        history.fit = self._surrogate.current_fit(history)  # so that plots need not fit one
        rows, frame = np.append(region.rows, np.arange(region.n, len(history))), region.frame
        data = training.gather(history, None, rows, region.n)
        data = data._replace(x=frame.encode(data.x), running=frame.encode(data.running))
        jitter = JITTER * self._floats * request.rng.normal(size=len(self._floats))
        move = Move(region.lower, region.upper, data, self._fit(region, data), is_local=True)
        move = move._replace(frame=frame, jitter=jitter)
        return self._climber.best(request, move, request.at_most)


def build(setup: Setup) -> Proposer | None:
    """It needs one output to rank by, and a kernel that it may turn and zoom."""
    options, floats = setup.options, plain_floats(setup.problem.space)
    wanted = options.strategy == "gp" and options.escape and setup.surrogate.can_localise
    if wanted and setup.problem.n_outputs == 1 and isinstance(options.kernel, str) and floats.any():
        setup.surrogate.thin_from(FIRST, _applies)
        return _Descender(setup, floats)
    return None
