"""Chooses the results that a model of the whole space holds, so that a step's cost is bounded."""

from __future__ import annotations

import numpy as np

from lazygp_jax.core.history import History
from lazygp_jax.search.options import Options
from lazygp_jax.search.surrogates.training import TrainingData

MOST_ROWS = 1024  # beyond this a step costs more than TPE's
STRIDE = 32  # the choice is made again after this many results, which are appended meanwhile
_SPARE = 64  # rows for those, and for running trials


class Everything:
    """The exact GP's choice. This is the one place that knows whether derivatives take rows."""

    def __init__(self, *, with_slopes: bool) -> None:
        self._with_slopes = with_slopes

    def size(self, history: History) -> int:
        """About how many rows the results take."""
        return len(history) + history.n_slopes * self._with_slopes

    def rows(self, history: History) -> tuple[np.ndarray, int]:
        """Places in the history, in order, and how many results they were chosen from."""
        return np.arange(len(history)), 0

    def limit_slopes(self, data: TrainingData) -> TrainingData:
        return data._replace(slopes_are_rows=self._with_slopes and not np.isnan(data.slopes).all())


class Subset(Everything):
    """The best results, the latest, and others spread evenly over the study's life.

    What it answers depends on the history alone. The rest is a cache, for one history.
    """

    def __init__(self, *, with_slopes: bool) -> None:
        super().__init__(with_slopes=with_slopes)
        self._history: History | None = None
        self._known, self._leaders, self._chosen = 0, np.arange(0), np.arange(0)

    @staticmethod
    def _room_for_slopes(n_values: int) -> int:
        return max(MOST_ROWS - _SPARE - n_values, MOST_ROWS // 2)

    def size(self, history: History) -> int:
        values = min(len(history), MOST_ROWS - _SPARE)
        return values + min(super().size(history) - len(history), self._room_for_slopes(values))

    def limit_slopes(self, data: TrainingData) -> TrainingData:
        """A derivative never costs a value its place. If room is short, the best keep theirs."""
        if not (data := super().limit_slopes(data)).slopes_are_rows:
            return data
        order = np.argsort(data.outputs[:, 0], kind="stable")
        counts = (~np.isnan(data.slopes[order])).sum(axis=1)
        taken = np.empty(len(order), int)
        taken[order] = np.cumsum(counts) - counts
        fits = taken < self._room_for_slopes(len(order))
        return data._replace(slopes=np.where(fits[:, None], data.slopes, np.nan))

    def _best(self, history: History, rows: np.ndarray, count: int) -> np.ndarray:
        """The best of a union are among the best of its parts, so this can be kept up to date."""
        seen, k = history.observations(), history.n_objectives
        rows = np.unique(rows[~np.isnan(seen.loss[rows])])
        losses, excess = seen.outputs[rows, :k], seen.outputs[rows, k:].max(axis=1, initial=0)
        if k == 1 or not len(rows):
            order = np.lexsort([losses[:, 0], seen.stopped[rows], excess])
            return rows[order[:count]]
        # The best in each of many directions, with the objectives in their first results' units.
        first = seen.outputs[np.flatnonzero(~np.isnan(seen.loss))[:STRIDE], :k]
        spread = np.median(first, axis=0) - first.min(axis=0)
        scaled = (losses - first.min(axis=0)) / np.where(spread > 0, spread, 1)
        rows, scaled = rows[excess == excess.min()], scaled[excess == excess.min()]
        shifts = np.random.default_rng(0).normal(size=(count, k))
        worst = np.maximum.reduce([a + b[:, None] for a, b in zip(scaled.T, shifts.T, strict=True)])
        return np.unique(rows[worst.argmin(axis=1)])

    def _choose(self, history: History, n: int, room: int) -> np.ndarray:
        for start in range(self._known, n, MOST_ROWS):
            new = np.arange(start, min(start + MOST_ROWS, n))
            self._leaders = self._best(history, np.append(self._leaders, new), room // 3)
        latest = np.arange(n - 1, max(n - 1 - room // 6, -1), -1)
        spread = np.linspace(0, n - 1, min(n, 4 * room)).round().astype(int)
        spread = np.random.default_rng(0).permutation(spread)
        wanted = np.concatenate([self._leaders, latest, spread])
        return np.sort(wanted[np.sort(np.unique(wanted, return_index=True)[1])[:room]])

    def rows(self, history: History) -> tuple[np.ndarray, int]:
        room, n = MOST_ROWS - _SPARE, len(history) // STRIDE * STRIDE
        if n <= room:
            return np.arange(len(history)), 0
        if history is not self._history:
            self._history, self._known, self._leaders = history, 0, np.arange(0)
        if n != self._known:
            self._chosen, self._known = self._choose(history, n, room), n
        return np.append(self._chosen, np.arange(n, len(history))), n


def selection(options: Options) -> Everything:
    with_slopes = options.gradients == "exact"
    if options.surrogate == "exact":
        return Everything(with_slopes=with_slopes)
    return Subset(with_slopes=with_slopes)
