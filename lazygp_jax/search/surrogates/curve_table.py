"""The runs' curves as one table, read at evenly spaced shares of each run's length."""

from __future__ import annotations

import math

import numpy as np

from lazygp_jax.bo import curves
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.history import History
from lazygp_jax.numerics.arrays import extended

_MOST_REPORTS = 400  # a longer curve is thinned, which bounds the cost of a report
_LARGEST = 1e150  # its square must be finite


class CurveTable:
    """A row for each of one history's results. It only grows."""

    def __init__(self, history: History, max_steps: int) -> None:
        self.history, self._max_steps = history, max_steps
        self.looks = min(max_steps, curves.MOST_LOOKS)
        self._width = history.n_objectives + history.n_constraints
        self.trends = np.empty((0, 3, self._width, self.looks))  # NaN where nothing is known
        self.look = np.empty(0, int)  # the index of each run's last look, or -1
        self.spent = np.empty((0, 3))  # in steps, in seconds, and in the user's unit or NaN
        self.progress = np.empty(0)

    def share(self, curve: Curve, step: int) -> float:
        return step / (curve.length or self._max_steps)

    def look_at(self, curve: Curve, step: int) -> int:
        """The index of the last look that the run has reached by this step; -1 before the first."""
        return min(math.floor(self.share(curve, step) * self.looks + 1e-9), self.looks) - 1

    def last_look(self, curve: Curve) -> int:
        """The look that stands for the run now. Before the first, that is the first."""
        return max(self.look_at(curve, curve.steps[-1]), 0)

    def read(self, curve: Curve) -> np.ndarray:
        """Each output's trend at each look, [3, outputs, looks]."""
        stride, looks = -(-len(curve.steps) // _MOST_REPORTS), np.arange(1, self.looks + 1)
        shares = np.array(curve.steps[::-stride]) / (curve.length or self._max_steps)
        # A step belongs to the look that it completes, or else to the next one.
        before = np.floor((shares - self.share(curve, 1)) * self.looks + 1e-9)
        bins = np.maximum(before + 1, shares * self.looks + 1e-9).clip(1, self.looks).astype(int)
        if self.history.keeps_best:
            columns = [np.minimum.accumulate(curve.losses)[::-stride]]
        else:
            columns = [curves.without_spikes(np.array(curve.losses[::-stride][::-1]))[::-1]]
        if len(curve.outputs) == len(curve.steps):
            columns += [*np.array(curve.outputs[::-stride]).T]
        found = np.full((self._width, self.looks), np.nan)
        for row, values in zip(found, columns, strict=False):
            if (known := ~np.isnan(values)).any():
                counts = np.bincount(bins[known])
                filled = np.flatnonzero(counts)
                sums = np.bincount(bins[known], values[known].clip(-_LARGEST, _LARGEST))[filled]
                row[:] = np.interp(looks, filled, sums / counts[filled])
        smooth = curves.trend(found)
        found = np.array(smooth._replace(level=found) if self.history.keeps_best else smooth)
        found[..., self.last_look(curve) + 1 :] = np.nan
        return found

    @staticmethod
    def costs(curve: Curve) -> list[float]:
        return [curve.steps[-1], curve.seconds, math.nan if curve.cost is None else curve.cost]

    def update(self) -> None:
        if not (new := self.history.results[len(self.look) :]):
            return
        trends = np.full((len(new), 3, self._width, self.looks), np.nan)
        look, spent, progress = (
            np.full(len(new), -1),
            np.full((len(new), 3), np.nan),
            np.ones(len(new)),
        )
        for row, result in enumerate(new):
            if curve := result.curve:
                trends[row], spent[row] = self.read(curve), self.costs(curve)
                look[row] = self.last_look(curve)
                progress[row] = min(self.share(curve, curve.steps[-1]), 1)
            elif math.isnan(result.loss):
                progress[row] = 1 / self.looks
        self.trends, self.spent = extended(self.trends, trends), extended(self.spent, spent)
        self.look, self.progress = extended(self.look, look), extended(self.progress, progress)
