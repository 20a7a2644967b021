"""Chooses the results that a model of the whole space holds, so that a step's cost is bounded."""

from __future__ import annotations

import numpy as np

from lazygp_jax.search.history import History

MOST_ROWS = 1024
STRIDE = 32  # the choice is made again after this many results, which are appended meanwhile
_SPARE = 64  # rows for those, and for running trials
_LEAST_ROOM = 128
_LEVELS, _LEAST_CELLS = 24, 4096


class Subset:
    """The best results, the latest, and others spread evenly over the study's life.

    What it answers depends on the history alone. The rest is a cache, for one history.
    """

    def __init__(self, *, thin_from: int | None, with_slopes: bool) -> None:
        """From `thin_from` results on, only the best of those that crowd one spot is kept."""
        self._thin_from, self._with_slopes = thin_from, with_slopes
        self._key: tuple = ()
        self._known, self._leaders, self._chosen = 0, np.arange(0), np.arange(0)

    def _room(self, history: History) -> int:
        width = 1 + len(history.space) * (self._with_slopes and history.n_slopes > 0)
        return max(MOST_ROWS // width - _SPARE, _LEAST_ROOM)

    def _first_of_each_cell(self, history: History, rows: np.ndarray) -> np.ndarray:
        if self._thin_from is None:
            return rows[np.sort(np.unique(rows, return_index=True)[1])]
        x = history.observations().x[rows]
        levels = max(_LEVELS, _LEAST_CELLS ** (1 / x.shape[1]))
        cells = np.floor(x * levels) @ np.random.default_rng(0).integers(2**30, size=x.shape[1])
        return rows[np.sort(np.unique(cells, return_index=True)[1])]

    def _best(self, history: History, rows: np.ndarray, count: int) -> np.ndarray:
        """The best of a union are among the best of its parts, so this can be kept up to date."""
        seen, k = history.observations(), history.n_objectives
        rows = np.sort(rows[~np.isnan(seen.loss[rows])])
        losses, excess = seen.outputs[rows, :k], seen.outputs[rows, k:].max(axis=1, initial=0)
        if k == 1 or not len(rows):
            order = np.lexsort([losses[:, 0], seen.stopped[rows], excess])
            return self._first_of_each_cell(history, rows[order])[:count]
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
        return np.sort(self._first_of_each_cell(history, wanted)[:room])

    def rows(self, history: History) -> tuple[np.ndarray, int]:
        """Places in the history, in order, and how many results they were chosen from."""
        room, n = self._room(history), len(history) // STRIDE * STRIDE
        if n <= min(room, self._thin_from or room):
            return np.arange(len(history)), 0
        if (history, room) != self._key:
            self._key, self._known, self._leaders = (history, room), 0, np.arange(0)
        if n != self._known:
            self._chosen, self._known = self._choose(history, n, room), n
        return np.append(self._chosen, np.arange(n, len(history))), n
