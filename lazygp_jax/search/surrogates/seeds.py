"""A history's complete results, grouped by their params, for the model of seeds."""

from __future__ import annotations

import itertools
from typing import NamedTuple, Protocol

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core import ranking
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.models import dense_gp, lengthscales, seeds
from lazygp_jax.search.surrogates.surrogate import Surrogate
from lazygp_jax.space.encoding import Params, Space

MOST_POINTS = 128  # each of many kernels inverts a matrix of this size
_BEST_FEW = 4  # points that are held for their own results
_REPEATS_TO_BE_EXACT = 2  # that have all given the very same result


def even_sample(n: int, at_most: int) -> np.ndarray:
    return np.linspace(0, n - 1, min(n, at_most)).astype(int)


def _rows_with_results(history: History) -> np.ndarray:
    seen = history.arrays()
    counts_if_stopped = np.full(len(history), history.keeps_best)
    counts_if_stopped[[*history.paused.values(), *history.superseded]] = False
    return np.flatnonzero(~np.isnan(seen.loss) & (~seen.stopped | counts_if_stopped))


def _failures_at(history: History, x: np.ndarray) -> np.ndarray:
    seen = history.arrays()
    failed, counts = np.unique(seen.x[np.isnan(seen.loss)], return_counts=True, axis=0)
    by_point = dict(zip(map(tuple, failed.tolist()), counts, strict=True))
    return np.array([by_point.get(tuple(point), 0) for point in x.tolist()])


class Guide(Protocol):
    """A rougher model, which gives lengthscales and says which points are promising."""

    @property
    def scale(self) -> np.ndarray: ...
    def expected(self, x: np.ndarray) -> np.ndarray: ...


class SearchGuide(NamedTuple):
    """The search's own model."""

    history: History
    surrogate: Surrogate
    fit: KernelFit

    @property
    def scale(self) -> np.ndarray:
        return self.fit.scales(self.history.space)

    def expected(self, x: np.ndarray) -> np.ndarray:
        data = self.surrogate.data(self.history, running=False)
        return self.surrogate.model.predict(data, self.fit, x)[:, 0, 1]


class _DenseGuide:
    """A GP on an even sample of the points. It depends on the results alone, and needs no JAX."""

    def __init__(self, space: Space, x: np.ndarray, losses: np.ndarray, counts: np.ndarray) -> None:
        rows = even_sample(len(x), MOST_POINTS)
        y = seeds.Units.of(losses, losses).of_losses(losses[rows])
        self._data = dense_gp.Points(x[rows], y, counts[rows], space.categorical)
        typical = recipe.typical_lengthscale(space.categorical, space.dimensions)
        self._kernel = lengthscales.likeliest(self._data, typical)
        self.scale = self._kernel.scale

    def expected(self, x: np.ndarray) -> np.ndarray:
        cross = dense_gp.correlation(x, self._data.x, self.scale, self._data.categorical)
        return dense_gp.mean(self._data.fit(self._kernel), cross)


class Seeds:
    """The `MOST_POINTS` most promising points of a history that has a result.

    Attributes:
        candidates: the params among them that are reliable, and that the space still has.
        differ: whether some params have given two different results.
        is_exact: whether repeats have shown that the seed changes nothing.
    """

    def __init__(self, history: History, guide: Guide | None = None) -> None:
        space = history.space
        seen = history.arrays()
        rows = _rows_with_results(history)
        losses = seen.loss[rows]
        x, first, group = np.unique(seen.x[rows], return_index=True, return_inverse=True, axis=0)
        group = group.reshape(-1)
        counts = np.bincount(group)
        mean_losses = np.bincount(group, losses / counts[group])
        params = [history.results[row].params for row in rows[first]]
        runs_feasible = (seen.outputs[rows, history.n_objectives :] <= 0).all(axis=1)
        n_runs = counts + _failures_at(history, x)
        reliable = ranking.is_reliable(np.bincount(group, runs_feasible), n_runs)
        is_ordinary = counts == 1
        if guide is None:
            guide = _DenseGuide(space, x, mean_losses, counts)
            # The answer needs the best results, and others from all over to tell if they are luck.
            by_result = (i for i in np.argsort(mean_losses) if reliable[i] and space.has(params[i]))
            is_ordinary[list(itertools.islice(by_result, _BEST_FEW))] = False
            is_ordinary[even_sample(len(x), MOST_POINTS // 2)] = False

        kept = np.arange(len(x))
        if len(x) > MOST_POINTS:  # by the guide, since their own results are part luck
            kept = np.lexsort([guide.expected(x), is_ordinary, ~reliable])[:MOST_POINTS]

        self._space = space
        self._scale = guide.scale
        self.units = seeds.Units.of(mean_losses[kept], losses)
        y = self.units.of_losses(losses)
        means = np.bincount(group, y) / counts
        squares = np.bincount(group, (y - means[group]) ** 2)
        self.groups = seeds.Groups(x[kept], counts[kept], means[kept], squares[kept])
        self._allowed = reliable[kept] & np.array([space.has(params[i]) for i in kept])
        self.candidates: list[Params] = [params[i] for i in kept[self._allowed]]
        self.differ = bool((losses != losses[first][group]).any())
        self.is_exact = len(rows) >= len(x) + _REPEATS_TO_BE_EXACT and not self.differ

    def belief(self, new: list[Params] | None = None) -> seeds.Belief:
        """About the candidates, and then the `new` points."""
        x = self._space.encode(new or [])
        found = seeds.believe(self.groups, x, self._scale, self._space.categorical)
        return found.select(np.append(self._allowed, np.ones(len(x), bool)))
