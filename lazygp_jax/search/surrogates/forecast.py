"""Forecasts where runs will end, from what this study's complete runs did."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import curves, ensemble, recipe
from lazygp_jax.bo.curves import Forecast, Trend
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.history import History
from lazygp_jax.search.surrogates.curve_table import CurveTable

MOST_RUNS = 64  # complete runs in the regression: the best half, and the latest


class Agreement(NamedTuple):
    """How many pairs of complete runs were in their final order at a share of their length."""

    share: float
    in_order: int
    pairs: int
    runs: int


class CurveModel:
    """The regression, for one state of a history in which some complete run has a curve."""

    def __init__(self, table: CurveTable, complete: np.ndarray) -> None:
        history, self.table = table.history, table
        seen, k = history.observations(), history.n_objectives
        excess = np.nan_to_num(seen.outputs[complete, k:]).max(axis=1, initial=0)
        ranked = complete[np.lexsort([seen.loss[complete], excess])]
        others = np.sort(ranked[MOST_RUNS // 2 :])[-MOST_RUNS // 2 :]
        self.rows = rows = np.append(ranked[: MOST_RUNS // 2], others)
        self._x, self._space = seen.x[rows], history.space
        self._lengthscale = _lengthscale(history)
        trends, self._finals = table.trends[rows], np.nan_to_num(seen.outputs[rows])
        self.end, self._best, self.to_go = self._finals[0], trends[0], curves.to_go(table.looks)
        self._spread = np.hypot(self._finals.std(axis=0), self.end / len(rows)) + 1e-30
        expected, gap = self._prior(np.moveaxis(trends, 0, 2), np.arange(table.looks)[None])
        error = curves.in_deviations(self._finals.T[..., None] - expected.mean, expected)
        correlation = self._correlation(self._x)
        self._regressions = [
            curves.regress(correlation, *of) for of in zip(gap, error, strict=True)
        ]
        levels = np.nan_to_num(trends[:, 0])
        self.trust = np.min([curves.trust(levels[:, j], self._finals[:, j]) for j in range(k)], 0)

    def _prior(self, trends: np.ndarray, look: np.ndarray) -> tuple[Forecast, np.ndarray]:
        """Prior forecasts and gaps [outputs, runs, m], from trends [3, outputs, runs, m]."""
        run, best = Trend(*trends), Trend(*self._best[..., look])
        end, spread = self.end[:, None, None], self._spread[:, None, None]
        mean, deviation = curves.prior(run, best, end, self.to_go[look])
        unseen = np.isnan(mean)  # an output that only the end of a run gives
        expected = Forecast(np.where(unseen, end, mean), np.where(unseen, spread, deviation))
        return expected, curves.in_deviations(np.where(unseen, 0, run.level - best.level), expected)

    def _correlation(self, x: np.ndarray) -> np.ndarray:
        return ensemble.correlation(x, self._x, self._lengthscale, self._space.categorical)

    def forecast(self, x: np.ndarray, trends: np.ndarray, look: np.ndarray) -> Forecast:
        """Of the outputs [m, outputs] of runs at the points x [m, d], from their trends
        [m, 3, outputs] at their looks [m]."""
        expected, gaps = self._prior(np.moveaxis(trends, 0, 2)[:, :, None], look[None])
        correlation = self._correlation(x)
        found = [
            curves.predict(regression, correlation, gap[0], look, Forecast(mean[0], deviation[0]))
            for regression, gap, mean, deviation in zip(
                self._regressions, gaps, *expected, strict=True
            )
        ]
        return Forecast(*np.array(found).transpose(1, 2, 0))

    def of_rows(self, rows: np.ndarray) -> Forecast:
        look = self.table.look[rows]
        x = self.table.history.observations().x[rows]
        return self.forecast(x, self.table.trends[rows, :, :, look], look)

    def of_curve(self, curve: Curve) -> Forecast:
        look = self.table.last_look(curve)
        x = self._space.encode([curve.params])
        return self.forecast(x, self.table.read(curve)[None, ..., look], np.array([look]))

    def interval(self, curve: Curve, found: Forecast) -> np.ndarray:
        """The quantiles of the first objective's final loss, from the curve's forecast."""
        wider = 1 + 1.7 / (2 + len(self.rows))  # as Student's t is, since the variance is learned
        ends = curves.quantiles(found._replace(deviation=wider * found.deviation))[0, 0]
        if min(curve.losses[-3:]) > self._best[0, 0, self.table.last_look(curve)]:
            # Runs that get no further are seldom finished, so the regression has not seen them.
            ends[2] = max(ends[2], *curve.losses[-3:])
        return ends

    def agreement(self, share: float) -> Agreement:
        look = math.ceil(share * self.table.looks) - 1
        early, final = self.table.trends[self.rows, 0, 0, look], self._finals[:, 0]
        early, final = early[~np.isnan(early)], final[~np.isnan(early)]
        is_better = final[:, None] < final
        in_order = int((is_better & (early[:, None] < early)).sum())
        return Agreement((look + 1) / self.table.looks, in_order, int(is_better.sum()), len(final))


def _lengthscale(history: History) -> np.ndarray:
    space = history.space
    if history.fit is None:
        return recipe.typical_lengthscale(space.categorical, space.dimensions)
    return history.fit.scales(space)


class Forecaster:
    """What it answers depends on the history alone. The rest is a cache, for one history."""

    def __init__(self, max_steps: int) -> None:
        self._max_steps = max_steps
        self._table: CurveTable | None = None
        self._model: tuple[tuple, CurveModel | None] = (), None

    def table(self, history: History) -> CurveTable:
        if self._table is None or self._table.history is not history:
            self._table, self._model = CurveTable(history, self._max_steps), ((), None)
        self._table.update()
        return self._table

    def model(self, history: History) -> CurveModel | None:
        """None until a run with a curve is complete."""
        table = self.table(history)
        if (key := (history.n_complete, history.fit)) != self._model[0]:
            seen = history.observations()
            complete = np.flatnonzero((table.look >= 0) & ~seen.stopped & ~np.isnan(seen.loss))
            self._model = key, CurveModel(table, complete) if len(complete) else None
        return self._model[1]

    def quantiles(self, curve: Curve, history: History) -> np.ndarray:
        """Of the first objective's final loss, at 2.5%, 50% and 97.5%."""
        if model := self.model(history):
            return model.interval(curve, model.of_curve(curve))
        # With nothing to go by, it may move as far again each time its steps grow by a factor e.
        share = min(self.table(history).share(curve, curve.steps[-1]), 1)
        return curve.losses[-1] + np.ptp(curve.losses) * -np.log(share) * np.array([-1, 0, 1])

    def estimates(self, history: History, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These results' final outputs, and each one's variance relative to that of all finals."""
        seen, model, table = history.observations(), self.model(history), self.table(history)
        outputs, stopped = seen.outputs[rows], seen.stopped[rows] & (table.look[rows] >= 0)
        uncertainty = 1.0 * stopped
        if model is None or not stopped.any():
            return outputs, uncertainty
        mean = model.of_rows(rows[stopped]).mean
        if history.n_objectives == 1:  # a guess must not become the result to beat
            mean[:, 0] = model.end[0] + np.abs(mean[:, 0] - model.end[0])
        outputs[stopped] = mean
        look = table.look[rows[stopped]]
        noise = (model.to_go + 1 / table.looks) / model.trust
        # In steps, since the factor is made again whenever a row's noise changes.
        uncertainty[stopped] = 4 ** np.round(np.log(noise[look]) / np.log(4))
        return outputs, uncertainty
