"""Chooses the results that a model of the whole space holds, so that a step's cost is bounded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates.training import TrainingData

MOST_ROWS = 1024  # beyond this a step costs more than TPE's
STRIDE = 32  # the choice is made again after this many results, which are appended meanwhile
_SPARE = 64  # rows for those, and for running trials
_ROOM_PER_LEADER = 3  # so the best results take a third of the room
_ROOM_PER_LATEST = 6
_OVERSAMPLING = 4  # of the evenly spread results, since some are chosen already


class Everything:
    """The exact GP's choice. This is the one place that knows whether derivatives take rows."""

    def __init__(self, *, with_slopes: bool) -> None:
        self._with_slopes = with_slopes

    def _n_slopes(self, history: History) -> int:
        return history.n_slopes if self._with_slopes else 0

    def size(self, history: History) -> int:
        """About how many rows the results take."""
        return len(history) + self._n_slopes(history)

    def rows(self, history: History) -> tuple[np.ndarray, int]:
        """Places in the history, in order, and how many results they were chosen from."""
        return np.arange(len(history)), 0

    def limit_slopes(self, data: TrainingData) -> TrainingData:
        return data._replace(slopes_are_rows=self._with_slopes and not np.isnan(data.slopes).all())


def _leaders(history: History, rows: np.ndarray, count: int) -> np.ndarray:
    """The best of a union are among the best of its parts, so this can be kept up to date."""
    seen = history.arrays()
    k = history.n_objectives
    rows = np.unique(rows[~np.isnan(seen.loss[rows])])
    losses = seen.outputs[rows, :k]
    violations = ranking.violation(seen.outputs[rows, k:])
    if k == 1 or not len(rows):
        return rows[ranking.order(losses[:, 0], violations, seen.stopped[rows])[:count]]
    # The best in each of many directions, with the objectives in their first results' units.
    first = seen.outputs[np.flatnonzero(~np.isnan(seen.loss))[:STRIDE], :k]
    spread = np.median(first, axis=0) - first.min(axis=0)
    is_least_violating = violations == violations.min()
    scaled = (losses[is_least_violating] - first.min(axis=0)) / np.where(spread > 0, spread, 1)
    shifts = np.random.default_rng(0).normal(size=(count, k))
    worst = np.maximum.reduce([scaled[:, j] + shifts[:, [j]] for j in range(k)])
    return np.unique(rows[is_least_violating][worst.argmin(axis=1)])


class _Choice(NamedTuple):
    leaders: np.ndarray
    rows: np.ndarray


def _chosen(last: _Choice, history: History, new: range, room: int) -> _Choice:
    n = new.stop
    leaders = last.leaders
    for start in new[::MOST_ROWS]:
        rows = np.append(leaders, np.arange(start, min(start + MOST_ROWS, n)))
        leaders = _leaders(history, rows, room // _ROOM_PER_LEADER)
    latest = np.arange(max(n - room // _ROOM_PER_LATEST, 0), n)[::-1]
    spread = np.linspace(0, n - 1, min(n, _OVERSAMPLING * room)).round().astype(int)
    wanted = np.concatenate([leaders, latest, np.random.default_rng(0).permutation(spread)])
    _, first_places = np.unique(wanted, return_index=True)
    return _Choice(leaders, np.sort(wanted[np.sort(first_places)[:room]]))


_choice = Fold(lambda history, room: _Choice(np.arange(0), np.arange(0)), _chosen, STRIDE)


def _room_for_slopes(n_values: int) -> int:
    return max(MOST_ROWS - _SPARE - n_values, MOST_ROWS // 2)


class Subset(Everything):
    """The best results, the latest, and others spread evenly over the study's life."""

    def size(self, history: History) -> int:
        n_values = min(len(history), MOST_ROWS - _SPARE)
        return n_values + min(self._n_slopes(history), _room_for_slopes(n_values))

    def limit_slopes(self, data: TrainingData) -> TrainingData:
        """A derivative never costs a value its place. If room is short, the best keep theirs."""
        data = super().limit_slopes(data)
        if not data.slopes_are_rows:
            return data
        order = np.argsort(data.outputs[:, 0], kind="stable")
        counts = (~np.isnan(data.slopes[order])).sum(axis=1)
        taken_by_better = np.empty(len(order), int)
        taken_by_better[order] = np.cumsum(counts) - counts
        fits = taken_by_better < _room_for_slopes(len(order))
        return data._replace(slopes=np.where(fits[:, None], data.slopes, np.nan))

    def rows(self, history: History) -> tuple[np.ndarray, int]:
        room = MOST_ROWS - _SPARE
        n_settled = len(history) // STRIDE * STRIDE
        if n_settled <= room:
            return super().rows(history)
        chosen = _choice(history, room).rows
        return np.append(chosen, np.arange(n_settled, len(history))), n_settled


def selection(options: Options) -> Everything:
    with_slopes = options.gradients == "exact"
    if options.surrogate == "exact":
        return Everything(with_slopes=with_slopes)
    return Subset(with_slopes=with_slopes)
