"""Shares the steps between runs that may be stopped and audits, which always finish.

Each kind earns its share by setting records, so stopping loses its own if it misleads.
"""

from __future__ import annotations

import math

import numpy as np

from lazygp_jax.core.history import History
from lazygp_jax.search.surrogates.curve_table import CurveTable

_MEMORY = 8.0  # in full runs: after so many, a record counts for 1/e
_HEAD_START = 2.0  # the full runs' worth of steps before the first audit


class Ledger:
    """For one table. Index 0 is for the runs that may be stopped, and 1 for audits."""

    def __init__(self, table: CurveTable) -> None:
        self.table, self._known = table, 0
        self._records = np.zeros(2)
        self._owed = -_HEAD_START / 2  # to audits
        self._best: list[tuple[float, ...]] = []

    @property
    def share(self) -> float:
        """Of the steps, for audits."""
        merit = (1 + self._records) ** 2
        return float(merit[1] / merit.sum())

    def _is_record(self, outputs: tuple[float, ...]) -> bool:
        k = self.table.history.n_objectives
        own = max([0.0, *outputs[k:]]), *outputs[:k]
        if any(
            b[0] < own[0] or all(x <= y for x, y in zip(b, own, strict=True)) for b in self._best
        ):
            return False
        self._best.append(own)
        return len(self._best) > 1  # the first has beaten nothing

    def _update(self) -> None:
        history = self.table.history
        for row, result in enumerate(history.results[self._known :], self._known):
            curve, cost = result.curve, float(self.table.progress[row])
            arm = int(bool(curve and curve.is_audit))
            if curve:  # a resumed run has paid for its first steps
                cost *= 1 - min(curve.resumed_at / curve.steps[-1], 1)
            cost = 1.0 if arm and result.stopped else cost  # others ended it: do not ask for more
            if self._best:
                self._owed += cost * (self.share - arm)
            self._records *= math.exp(-cost / _MEMORY)
            if not (math.isnan(result.loss) or (result.stopped and not history.keeps_best)):
                self._records[arm] += self._is_record(result.outputs)
        self._known = len(history)

    def is_audit_due(self, history: History) -> bool:
        self._update()
        running = sum(history.curves[i].is_audit for i in history.pending)
        return bool(history.n_stopped and self._best) and self._owed >= running * (1 - self.share)
