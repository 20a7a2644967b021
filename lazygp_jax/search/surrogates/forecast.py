"""Keeps the finished runs' curves as a table, and forecasts the others' final losses from it."""

from __future__ import annotations

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.bo import curves
from lazygp_jax.bo.curves import Forecast, Trend
from lazygp_jax.core.history import Curve, History
from lazygp_jax.numerics.arrays import extended

_MOST_REPORTS = 400  # a longer curve is thinned, which bounds the cost of a report
_RECENT_RUNS = 200  # a run's rank is among these
_LEAST_BUDGET = 8  # in full runs: a study is taken to have at least this much
_PRIOR_GAIN = 0.7  # the share of its distance from the start that a young study expects to gain
_LARGEST = 1e150
_LOGISTIC_95 = math.log(39)


class _Run(NamedTuple):
    trend: np.ndarray  # [3, looks]
    look: int  # its last, from 1


class Forecaster:
    """What it answers depends on the history alone. The rest is a cache, for one history."""

    def __init__(self, max_steps: int) -> None:
        self.max_steps, self.looks = max_steps, min(max_steps, curves.MOST_LOOKS)
        self._follow(None)

    def _follow(self, history: History | None) -> None:
        self._history, self._known = history, 0
        self._recent = np.full((_RECENT_RUNS, self.looks), np.inf)
        self._last = np.empty((0, 4))  # for each result: its trend at its last look, and that look
        self._reference: tuple[np.ndarray, float, float] | None = None  # trend, end and result
        self._spent = 0
        self._records: list[tuple[int, float]] = []  # the steps spent at each new best, and that

    def look(self, step: int, curve: Curve) -> int:
        return min(step * self.looks // (curve.length or self.max_steps), self.looks)

    def _summary(self, curve: Curve) -> _Run:
        stride = -(-len(curve.steps) // _MOST_REPORTS)
        steps = np.array(curve.steps[::-stride], float)
        bins = (
            np.ceil(steps * self.looks / (curve.length or self.max_steps))
            .clip(1, self.looks)
            .astype(int)
        )
        counts = np.bincount(bins)
        sums = np.bincount(bins, np.clip(curve.losses[::-stride], -_LARGEST, _LARGEST))
        filled = np.flatnonzero(counts)
        losses = np.interp(np.arange(1, self.looks + 1), filled, sums[filled] / counts[filled])
        trend = np.array(curves.trend(losses))
        trend[1, : filled[0]] = np.nan
        return _Run(trend, max(self.look(curve.steps[-1], curve), 1))

    def _update(self, history: History) -> None:
        if history is not self._history:
            self._follow(history)
        new = history.results[self._known :]
        last = np.full((len(new), 4), np.nan)
        for row, result in enumerate(new):
            is_usable = not (result.stopped or math.isnan(result.loss))
            is_usable &= all(margin <= 0 for margin in result.outputs[history.n_objectives :])
            self._spent += result.curve.steps[-1] if result.curve else self.max_steps * is_usable
            if is_usable and not (self._records and self._records[-1][1] <= result.loss):
                self._records.append((self._spent, result.loss))
            if result.curve is None:
                continue
            trend, look = self._summary(result.curve)
            last[row] = *trend[:, look - 1], look
            levels = np.where(np.arange(self.looks) < look, trend[0], np.inf)
            self._recent[(self._known + row) % _RECENT_RUNS] = levels
            if is_usable and not (self._reference and self._reference[2] <= result.loss):
                self._reference = trend, result.curve.losses[-1], result.loss
        if new:
            self._known, self._last = len(history), extended(self._last, last)

    def _leader(self, curve: Curve, history: History, look: int) -> tuple | None:
        """Until a run is complete, the best one that is still going stands in as the reference."""
        others = [history.curves[i] for i in history.pending]
        runs = [self._summary(c) for c in others if c is not curve and len(c.steps) > 1]
        if not (runs := [run for run in runs if run.look >= look]):
            return None
        trend, last = min(runs, key=lambda run: run.trend[0, look - 1])
        slope = np.nan_to_num(trend[1, last - 1]).clip(0)
        end = trend[0, last - 1] - 0.5 * slope * math.log(self.looks / last)
        return trend, end, end

    def _from(self, reference: tuple, run: np.ndarray, look: Any, rank: Any = 0) -> Forecast:
        trend, end, result = reference
        with np.errstate(over="ignore", invalid="ignore"):
            found = curves.forecast(
                Trend(*run), Trend(*trend[:, look - 1]), end, look, self.looks, rank
            )
        return found._replace(median=found.median + (result - end))

    def _forecast(self, curve: Curve, history: History) -> tuple[Forecast, float] | None:
        """A running trial's final loss, and the one to beat. None if nothing is there to beat."""
        self._update(history)
        (trend, look), reference = self._summary(curve), self._reference
        if not (reference or history.n_constraints):
            reference = self._leader(curve, history, look)
        if not reference:
            return None
        rank = (self._recent[:, look - 1] < trend[0, look - 1]).sum()
        found = self._from(reference, trend[:, look - 1], look, rank)
        return found, min(history.best_loss, reference[2])

    def _progress(self, spent: int) -> float:
        """How much the best result has improved over the last three quarters of the steps.

        A young study has no record of that, and may not yet have seen a run learn. It expects a
        share of the distance from where runs start, so that it does not finish every flat run.
        """
        if not self._records:
            return 0.0
        then = max(bisect.bisect(self._records, (spent // 4, math.inf)) - 1, 0)
        best, starts = self._records[-1][1], np.sort(self._recent[: self._known, 0])
        start = starts[3 * np.isfinite(starts).sum() // 4 % len(starts)]
        youth = max(1 - self._spent / (_LEAST_BUDGET * self.max_steps), 0)
        expected = _PRIOR_GAIN * youth * (start - best) if math.isfinite(start) else 0.0
        return max(self._records[then][1] - best, expected)

    def is_worth_continuing(self, curve: Curve, history: History) -> bool:
        has_slope = self.look(curve.steps[-1], curve) >= min(2, self.looks // 4)
        if not (has_slope and (known := self._forecast(curve, history))):
            return True
        (found, best), step = known, curve.steps[-1]
        spent = max(self._spent, _LEAST_BUDGET * self.max_steps)
        # To be worth finishing, a run must gain what the search would in the steps that it takes.
        bar: Any = best - self._progress(spent) * (self.max_steps - step) / spent
        return bool(curves.is_worth_continuing(found, bar, np.float64(step / spent)))

    def quantiles(self, curve: Curve, history: History) -> np.ndarray:
        if known := self._forecast(curve, history):
            found = known[0]
        else:  # its own line, with half of that gain in doubt
            trend, look = self._summary(curve)
            level, slope, noise = np.nan_to_num(trend[:, look - 1])
            gain = 0.5 * slope * math.log(self.looks / look)
            found = Forecast(level - gain, math.hypot(0.5 * gain, noise))
        return found.median + _LOGISTIC_95 * found.scale * np.array([-1, 0, 1])

    def estimates(self, history: History, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These results' final losses, and how uncertain each is, from 0 to 1."""
        self._update(history)
        seen, last = history.observations(), self._last[rows]
        loss, uncertainty = seen.loss[rows], np.zeros(len(rows))
        stopped = seen.stopped[rows] & ~np.isnan(last[:, 3])
        run, look = last[stopped, :3].T, last[stopped, 3].astype(int)
        loss[stopped] = self._from(self._reference, run, look).median if self._reference else run[0]
        if self._reference:  # a guess must not become the result to beat
            loss[stopped] = history.best_loss + abs(loss[stopped] - history.best_loss)
        uncertainty[stopped] = np.log(self.looks / look) / math.log(max(self.looks, 2))
        return loss, uncertainty
