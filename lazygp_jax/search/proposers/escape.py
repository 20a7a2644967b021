"""What to try once the search has stalled.

Left alone, EI polishes the basin it is in for ever. So when the best result has stopped improving,
three trials in four look for a better basin. The choice depends on the history alone.
"""

from __future__ import annotations

import math

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import KernelFit
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.search.proposers.move import Move
from lazygp_jax.search.proposers.whole_space import Climber
from lazygp_jax.search.surrogates.training import TrainingData
from lazygp_jax.space.encoding import Space

_CYCLE = ("elsewhere", "usual", "elsewhere", "line")  # the usual step falls where no margin does
_STALL = 0.01  # of all the progress since the opening trials, whose gains are too easy to count
_NEAR = 0.15  # of the unit cube's diagonal: points closer than this can share a basin
_RELEVANT = 2.0  # a parameter with a longer lengthscale, in ranges, hardly matters
_POOL = 100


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


def _with_known_basins_filled(
    space: Space, data: TrainingData, loss: np.ndarray
) -> TrainingData | None:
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
    return recent._replace(slopes=np.full_like(recent.slopes, np.nan), slopes_are_rows=False)


def _restart_kernel(space: Space, n: int) -> KernelFit:
    """A fixed, short-sighted, pessimistic kernel: a fitted one describes the basin being left."""
    scales = 0.4 * recipe.typical_lengthscale(space.categorical, space.dimensions) * space.stretch
    return KernelFit(n, dict(zip(space, scales.tolist(), strict=True)), 1.0, 1e-2, 0.5, 1e-2, 1.0)


def _escape(space: Space, usual: Move, turn: str, rng: np.random.Generator) -> Move | None:
    lower, upper, data = usual.lower, usual.upper, usual.data
    x, loss = data.x, np.where(data.failed, np.inf, data.outputs[:, 0])
    if not _has_stalled(space, x, loss, usual.fit):
        return None
    best, levels = x[loss.argmin()].clip(lower, upper), np.array([a.levels for a in space.axes])
    if turn == "line":
        held = np.arange(len(space)) != rng.integers(len(space))
        lower[held] = upper[held] = best[held]
        return usual._replace(explore=True)
    if len(categories := np.flatnonzero(space.categorical & (levels > 1))):
        i = rng.choice(categories)  # another choice may only need the rest tuned to suit it
        lower[i] = upper[i] = (best[i] + rng.integers(1, levels[i])) % levels[i]
        return usual
    if (restart := _with_known_basins_filled(space, data, loss)) is None:
        return None
    return usual._replace(data=restart, fit=_restart_kernel(space, len(restart.x)), is_local=True)


def build(setup: Setup) -> Proposer | None:
    space, climber, is_screening = setup.problem.space, Climber(setup), setup.scheduler.is_screening

    def propose(request: Request) -> list[Start]:
        history = request.history
        turn = _CYCLE[(len(history) + len(history.pending)) % len(_CYCLE)]
        if turn == "usual" or request.fixed or is_screening(history):  # long shots explore enough
            return []
        move = _escape(space, climber.usual(request), turn, request.rng)
        found = climber.best(request, move, 1) if move else []
        # A restart's model is told made-up results, so its forecast means nothing.
        return [Start(s.params, s.origin) for s in found] if move and move.is_local else found

    wanted = setup.options.strategy == "gp" and setup.options.escape
    return propose if wanted and setup.problem.n_outputs == 1 else None
