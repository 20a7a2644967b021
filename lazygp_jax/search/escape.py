"""What to try once the search has stalled.

Left alone, EI polishes the basin it is in for ever. So when the best result has stopped improving,
three trials in four look for a better basin. The choice depends on the history alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lazygp_jax.search.dataset import Dataset
from lazygp_jax.search.history import History, KernelFit
from lazygp_jax.search.regions import Frame
from lazygp_jax.space.encoding import Space

_CYCLE = ("elsewhere", "usual", "elsewhere", "line")  # the usual step falls where no margin does
_STALL = 0.01  # of all the progress since the opening trials, whose gains are too easy to count
_NEAR = 0.15  # of the unit cube's diagonal: points closer than this can share a basin
_RELEVANT = 2.0  # a parameter with a longer lengthscale, in ranges, hardly matters
_POOL = 100


class Move(NamedTuple):
    """Where to maximise the acquisition, and what it is told."""

    lower: np.ndarray
    upper: np.ndarray
    explore: bool = False  # go by a wide confidence bound instead
    data: Dataset | None = None  # model these results instead
    fit: KernelFit | None = None  # with this kernel, or else with a fixed one
    frame: Frame | None = None  # the coordinates of the bounds and the results


def usual(space: Space) -> Move:
    return Move(space.lower.copy(), space.upper.copy())


def _patience(space: Space) -> int:
    return round(space.dimensions) + 4


def _has_stalled(space: Space, x: np.ndarray, loss: np.ndarray, fit: KernelFit) -> bool:
    window = _patience(space)
    if len(loss) <= 3 * window or not np.isfinite(loss[:-window]).any():
        return False
    now, before = loss.argmin(), loss[:-window].argmin()
    start = max(loss[np.isfinite(loss)][: 2 * window].min(), loss[before])
    relevant = np.array([fit.lengthscale[name] for name in space]) < _RELEVANT * space.stretch
    jump = np.linalg.norm(np.abs(x[now] - x[before]).clip(0, 1) * (relevant | space.categorical))
    progress, in_all = float(loss[before]) - float(loss[now]), float(start) - float(loss[now])
    return bool(progress <= _STALL * in_all and jump <= _NEAR * math.sqrt(len(space)))


def _with_known_basins_filled(space: Space, data: Dataset, loss: np.ndarray) -> Dataset | None:
    """The recent results, with those in the best basin and in well-searched ones made to look poor.

    A result is in the basin of the nearest better one, if that is near.
    """
    x, n = data.x, len(loss)
    pool = np.union1d(np.arange(max(0, n - _POOL), n), [loss.argmin()])
    pool = pool[np.argsort(loss[pool], kind="stable")]
    squared = sum((column[:, None] - column) ** 2 for column in x[pool].T)
    squared = np.where(np.tri(len(pool), k=-1, dtype=bool), squared, np.inf)
    near = squared.min(1) < _NEAR**2 * len(space)
    bottom = np.where(near, squared.argmin(1), np.arange(len(pool)))
    for _ in range(len(pool).bit_length()):
        bottom = bottom[bottom]
    known = (bottom == 0) | (np.bincount(bottom)[bottom] >= 4 * _patience(space))
    others = loss[pool][~known & np.isfinite(loss[pool])]
    if not len(others):
        return None
    filled = np.where(known, loss[pool].clip(np.quantile(others, 0.75, method="lower")), loss[pool])
    filled = np.where(np.isfinite(filled), filled, np.nan)[:, None]
    recent = data.select(pool)._replace(outputs=filled, result=np.arange(len(pool)))
    return recent._replace(slopes=np.full_like(recent.slopes, np.nan))


def choose(history: History, data: Dataset, rng: np.random.Generator) -> Move | None:
    """An escape, or None for the usual step."""
    if data.outputs.shape[1] > 1 or (fit := history.fit) is None:
        return None
    space, x, loss = history.space, data.x, np.where(data.failed, np.inf, data.outputs[:, 0])
    turn = _CYCLE[(len(history) + len(history.pending)) % len(_CYCLE)]
    if turn == "usual" or not _has_stalled(space, x, loss, fit):
        return None
    lower, upper, *_ = usual(space)
    best, levels = x[loss.argmin()].clip(lower, upper), np.array([a.levels for a in space.axes])
    if turn == "line":
        free = np.arange(len(space)) == rng.integers(len(space))
        return Move(np.where(free, lower, best), np.where(free, upper, best), explore=True)
    if len(categories := np.flatnonzero(space.categorical & (levels > 1))):
        i = rng.choice(categories)  # another choice may only need the rest tuned to suit it
        lower[i] = upper[i] = (best[i] + rng.integers(1, levels[i])) % levels[i]
        return Move(lower, upper)
    restart = _with_known_basins_filled(space, data, loss)
    return None if restart is None else Move(lower, upper, data=restart)
