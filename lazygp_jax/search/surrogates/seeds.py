"""A history's complete results, grouped by their params, for the model of seeds."""

from __future__ import annotations

import numpy as np

from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.models import seeds
from lazygp_jax.search.surrogates.surrogate import Surrogate
from lazygp_jax.space.encoding import Params

MOST_POINTS = 128  # each of many kernels inverts a matrix of this size
_REPEATS_TO_BE_EXACT = 2  # that have all given the very same result


def _rows_with_results(history: History) -> np.ndarray:
    seen = history.arrays()
    counts_if_stopped = np.full(len(history), history.keeps_best)
    counts_if_stopped[[*history.paused.values(), *history.superseded]] = False
    return np.flatnonzero(~np.isnan(seen.loss) & (~seen.stopped | counts_if_stopped))


class Seeds:
    """The `MOST_POINTS` most promising points of a history that has a complete result."""

    def __init__(self, history: History, surrogate: Surrogate, fit: KernelFit) -> None:
        self._space = history.space
        self._scale = fit.scales(history.space)
        seen = history.arrays()
        rows = _rows_with_results(history)
        losses = seen.loss[rows]
        x, first, group = np.unique(seen.x[rows], return_index=True, return_inverse=True, axis=0)
        group = group.reshape(-1)
        counts = np.bincount(group)
        runs_feasible = (seen.outputs[rows, history.n_objectives :] <= 0).all(axis=1)
        is_feasible = 2 * np.bincount(group, runs_feasible) >= counts  # in half of its runs

        kept = np.arange(len(x))
        if len(x) > MOST_POINTS:  # by the search's model, since their own results are part luck
            data = surrogate.data(history, running=False)
            expected = surrogate.model.predict(data, fit, x)[:, 0, 1]
            kept = np.lexsort([expected, counts == 1, ~is_feasible])[:MOST_POINTS]

        mean_losses = np.bincount(group, losses / counts[group])
        self.units = seeds.Units.of(mean_losses[kept], losses)
        y = self.units.of_losses(losses)
        means = np.bincount(group, y) / counts
        squares = np.bincount(group, (y - means[group]) ** 2)
        self.groups = seeds.Groups(x[kept], counts[kept], means[kept], squares[kept])
        self.params: list[Params] = [history.results[row].params for row in rows[first[kept]]]
        self.allowed = is_feasible[kept] & np.array([*map(self._space.allows, self.params)])
        has_repeats = len(rows) >= len(x) + _REPEATS_TO_BE_EXACT
        self.is_exact = has_repeats and (losses == losses[first][group]).all()

    def belief(self, new: list[Params] | None = None) -> seeds.Belief:
        """About the allowed points, and then the `new` ones."""
        x = self._space.encode(new or [])
        found = seeds.believe(self.groups, x, self._scale, self._space.categorical)
        return found.select(np.append(self.allowed, np.ones(len(x), bool)))

    @property
    def candidates(self) -> list[Params]:
        return [params for params, ok in zip(self.params, self.allowed, strict=True) if ok]
