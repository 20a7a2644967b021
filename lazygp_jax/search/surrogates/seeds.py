"""A history's complete results, grouped by their params, for the model of seeds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import replicates
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.search.surrogates.surrogate import Surrogate
from lazygp_jax.space.encoding import Params

MOST_POINTS = 128  # each of many kernels inverts a matrix of this size


class Units(NamedTuple):
    """Losses as the model takes them: linear up to `edge`, so that a mean stays a mean, and
    logarithmic beyond, so that a diverged run is only a poor one."""

    centre: float
    unit: float
    edge: float

    @classmethod
    def of(cls, means: np.ndarray, losses: np.ndarray) -> Units:
        low = means.min()
        spreads = np.quantile(means, 0.5) - low, np.ptp(losses), abs(low) * 1e-9, 1e-30
        unit = next(float(each) for each in spreads if each > 0)
        return cls(low + unit, unit, 2.0)

    def of_losses(self, losses: np.ndarray) -> np.ndarray:
        y = ((losses - self.centre) / self.unit).clip(-1e150, 1e150)
        return np.minimum(y, self.edge) + np.log1p(np.log1p(np.maximum(y - self.edge, 0)))

    def losses(self, y: np.ndarray) -> np.ndarray:
        beyond = np.expm1(np.expm1((y - self.edge).clip(0, 5)))
        return self.centre + self.unit * (np.minimum(y, self.edge) + beyond)


class Seeds:
    """The `MOST_POINTS` most promising points of a history that has a complete result."""

    def __init__(self, history: History, surrogate: Surrogate, fit: KernelFit) -> None:
        seen, space = history.observations(), history.space
        counts_too = np.full(len(history), history.keeps_best)  # a stopped run has a result then
        counts_too[[*history.paused.values(), *history.superseded]] = False
        rows = np.flatnonzero(~np.isnan(seen.loss) & (~seen.stopped | counts_too))
        x, first, group = np.unique(seen.x[rows], return_index=True, return_inverse=True, axis=0)
        group, losses = group.reshape(-1), seen.loss[rows]
        counts = np.bincount(group)
        means = np.bincount(group, losses / counts[group])
        margins = np.nan_to_num(seen.outputs[rows, history.n_objectives :], nan=np.inf)
        # A point is feasible if at least half of its runs were.
        allowed = 2 * np.bincount(group, (margins <= 0).all(axis=1)) >= counts
        kept = np.arange(len(x))
        if len(x) > MOST_POINTS:  # by the search's model, since their own results are part luck
            data = surrogate.data(history, running=False)
            expected = surrogate.model.predict(data, fit, x)[:, 0, 1]
            kept = np.lexsort([expected, counts == 1, ~allowed])[:MOST_POINTS]
        self.units = Units.of(means[kept], losses)
        y = self.units.of_losses(losses)
        centres = np.bincount(group, y) / counts
        squares = np.bincount(group, (y - centres[group]) ** 2)
        self.groups = replicates.Groups(x[kept], counts[kept], centres[kept], squares[kept])
        self.params: list[Params] = [history.results[row].params for row in rows[first[kept]]]
        self.allowed = allowed[kept] & np.array([*map(space.allows, self.params)])
        # Two repeats or more have all given the very same result.
        self.is_exact = len(rows) >= len(x) + 2 and (losses == losses[first][group]).all()
        self._space = space
        self._scale = fit.scales(space)

    def belief(self, new: list[Params] | None = None) -> replicates.Belief:
        """About the allowed points, and then the `new` ones."""
        x = self._space.encode(new or [])
        found = replicates.believe(self.groups, x, self._scale, self._space.categorical)
        shown = np.append(self.allowed, np.ones(len(x), bool))
        means, variances, noises = (part[:, shown] for part in found[1:4])
        return found._replace(
            means=means, variances=variances, noises=noises, counts=found.counts[shown]
        )

    @property
    def candidates(self) -> list[Params]:
        return [params for params, ok in zip(self.params, self.allowed, strict=True) if ok]
