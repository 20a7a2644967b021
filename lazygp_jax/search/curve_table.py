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
from lazygp_jax.models import curves
from lazygp_jax.models.curves import Trend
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
    return curves.rung_at(step, length_of(curve, max_steps), curves.rung_count(max_steps))


def _blank(history: History, max_steps: int, n_rows: int = 0) -> CurveTable:
    shape = n_rows, history.n_outputs, curves.rung_count(max_steps)
    return CurveTable(
        trends=Trend(*np.full((len(Trend._fields), *shape), np.nan)),
        rung=np.full(n_rows, NO_RUNG),
        spent=np.full((n_rows, len(Unit)), np.nan),
        progress=np.ones(n_rows),
    )


def _write(table: CurveTable, row: int, curve: Curve, history: History, max_steps: int) -> None:
    length = length_of(curve, max_steps)
    has_all_outputs = len(curve.outputs) == len(curve.steps)
    trends = curves.read(
        curve.steps,
        curve.losses,
        curve.outputs if has_all_outputs else [],
        length=length,
        shape=table.trends.level.shape[1:],
        keeps_best=history.keeps_best,
    )
    for column, values in zip(table.trends, trends, strict=True):
        column[row] = values
    _write_progress(table, row, curve, max_steps)


def _write_progress(table: CurveTable, row: int, curve: Curve, max_steps: int) -> None:
    step = curve.steps[-1]
    length = length_of(curve, max_steps)
    table.rung[row] = max(rung_at(curve, step, max_steps), 0)  # the first stands in until then
    table.spent[row] = step, curve.seconds, math.nan if curve.cost is None else curve.cost
    table.progress[row] = min(step / length, 1)


def of_curve(curve: Curve, history: History, max_steps: int) -> CurveTable:
    """A table of one row, for a run that is under way."""
    table = _blank(history, max_steps, 1)
    _write(table, 0, curve, history, max_steps)
    return table


def of_curves(runs: Sequence[Curve], history: History, max_steps: int) -> CurveTable:
    """For runs that are under way. Those that have reported the same steps are read together."""
    table = _blank(history, max_steps, len(runs))
    alike = collections.defaultdict(list)
    for row, curve in enumerate(runs):
        alike[length_of(curve, max_steps), tuple(curve.steps) if runs[1:] else ()].append(row)
    for (length, steps), rows in alike.items():
        if len(rows) == 1 or history.n_outputs > 1:
            for row in rows:
                _write(table, row, runs[row], history, max_steps)
            continue
        losses = np.array([runs[row].losses for row in rows])
        n_rungs = curves.rung_count(max_steps)
        trends = curves.read_together(steps, losses, length, n_rungs, history.keeps_best)
        for column, values in zip(table.trends, trends, strict=True):
            column[rows, 0] = values
        for row in rows:
            _write_progress(table, row, runs[row], max_steps)
    return table


def _appended(table: CurveTable, history: History, new: range, max_steps: int) -> CurveTable:
    rows = _blank(history, max_steps, len(new))
    for row, result in enumerate(history.results[new.start : new.stop]):
        if result.curve:
            _write(rows, row, result.curve, history, max_steps)
        elif math.isnan(result.loss):  # it failed before its first report
            rows.progress[row] = 1 / curves.rung_count(max_steps)
    trends = Trend(*map(extended, table.trends, rows.trends))
    return CurveTable(trends, *map(extended, table[1:], rows[1:]))


of_history = Fold(_blank, _appended)  # (history, max_steps)
