"""A history's curves as one table, with a row for each result."""

from __future__ import annotations

import collections
import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lazygp_jax.core.curve import Curve
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.models import trends
from lazygp_jax.models.trends import Trend
from lazygp_jax.numerics.arrays import extended

NO_RUNG = -1


class Unit(enum.IntEnum):
    """The measures of a run's cost, as columns."""

    STEPS = 0
    SECONDS = 1
    REPORTED = 2  # the user's own


class CurveTable(NamedTuple):
    trends: Trend  # [runs, outputs, rungs]
    rung: np.ndarray  # the last that each run has reached, or NO_RUNG without a curve
    spent: np.ndarray  # [runs, units], NaN where unknown
    progress: np.ndarray  # the share of its full length that each has run

    @property
    def has_curve(self) -> np.ndarray:
        return self.rung != NO_RUNG

    def latest_trends(self, rows: np.ndarray) -> Trend:
        """[rows, outputs], each at its run's last rung."""
        return self.trends.at(np.s_[rows, :, self.rung[rows]])


def length_of(curve: Curve, max_steps: int) -> int:
    return curve.length or max_steps


def rung_at(curve: Curve, step: int, max_steps: int) -> int:
    return trends.rung_at(step, length_of(curve, max_steps), trends.rung_count(max_steps))


def _blank(history: History, max_steps: int, n_rows: int = 0) -> CurveTable:
    shape = n_rows, history.n_outputs, trends.rung_count(max_steps)
    return CurveTable(
        trends=Trend(*np.full((len(Trend._fields), *shape), np.nan)),
        rung=np.full(n_rows, NO_RUNG),
        spent=np.full((n_rows, len(Unit)), np.nan),
        progress=np.ones(n_rows),
    )


def progress_of(curve: Curve, max_steps: int) -> float:
    return min(curve.steps[-1] / length_of(curve, max_steps), 1)


def _write(
    table: CurveTable, rows: list[int], runs: Sequence[Curve], history: History, max_steps: int
) -> None:
    """The runs have one length, and have reported the same steps."""
    first = runs[0]
    steps = first.steps
    others = [run.outputs if len(run.outputs) == len(steps) else [] for run in runs]
    found = trends.read(
        steps,
        [run.losses for run in runs],
        others if history.n_outputs > 1 else (),
        length=length_of(first, max_steps),
        shape=table.trends.level.shape[1:],
        keeps_best=history.keeps_best,
    )
    for column, values in zip(table.trends, found, strict=True):
        column[rows] = values
    table.rung[rows] = max(rung_at(first, steps[-1], max_steps), 0)  # the first stands in till then
    table.progress[rows] = progress_of(first, max_steps)
    for row, run in zip(rows, runs, strict=True):
        table.spent[row] = steps[-1], run.seconds, math.nan if run.cost is None else run.cost


def of_curves(runs: Sequence[Curve], history: History, max_steps: int) -> CurveTable:
    """For runs that are under way. Those that have reported the same steps are read together."""
    table = _blank(history, max_steps, len(runs))
    alike = collections.defaultdict(list)
    for row, curve in enumerate(runs):
        steps = tuple(curve.steps) if len(runs) > 1 else ()  # a lone curve may be too long to copy
        alike[length_of(curve, max_steps), steps].append(row)
    for rows in alike.values():
        _write(table, rows, [runs[row] for row in rows], history, max_steps)
    return table


def _appended(table: CurveTable, history: History, new: range, max_steps: int) -> CurveTable:
    rows = _blank(history, max_steps, len(new))
    for row, result in enumerate(history.results[new.start : new.stop]):
        if result.curve:
            _write(rows, [row], [result.curve], history, max_steps)
        elif math.isnan(result.loss):  # it failed before its first report
            rows.progress[row] = 1 / trends.rung_count(max_steps)
    joined = Trend(*map(extended, table.trends, rows.trends))
    return CurveTable(joined, *map(extended, table[1:], rows[1:]))


of_history = Fold(_blank, _appended)  # (history, max_steps)
