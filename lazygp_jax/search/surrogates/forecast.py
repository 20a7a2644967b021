"""Forecasts where runs will end, from what this study's complete runs did."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.bo import curves, recipe
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.history import History
from lazygp_jax.search.surrogates.curve_table import CurveTable

MOST_RUNS = 64  # complete runs in the regression: the best half, and the latest
_OF_THE_GAIN = 0.1  # a gap is small if it is this share of what the best run has yet to gain
_OF_A_RUN = 0.3  # until they are seen to, ends differ by this share of all that it gained


class Forecast(NamedTuple):
    """Of final standings, [runs, outputs]."""

    mean: np.ndarray
    deviation: np.ndarray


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
        levels, finals = table.levels[rows], np.nan_to_num(seen.outputs[rows])
        self.reference, self._early_reference = finals[0], levels[0]
        self.scale, self._early_scale = _scales(levels, finals)
        self.finals = curves.standing(finals, self.reference, self.scale)
        early, correlation = self._standings(levels), self._correlation(self._x)
        shares = np.arange(1, table.looks + 1) / table.looks
        to_go = np.where(np.isnan(levels[0]), 1, 1 - shares + 0.5 / table.looks)
        self.regressions = [
            curves.regress(correlation, early[:, j], self.finals[:, j], to_go[j])
            for j in range(len(self.scale))
        ]

    def _standings(self, levels: np.ndarray) -> np.ndarray:
        return np.nan_to_num(curves.standing(levels, self._early_reference, self._early_scale))

    def _correlation(self, x: np.ndarray) -> np.ndarray:
        categorical, squared = self._space.categorical, np.zeros((len(x), len(self._x)))
        for i, scale in enumerate(self._lengthscale):
            apart = x[:, i, None] - self._x[:, i]
            squared += np.square((apart != 0 if categorical[i] else apart) / scale)
        r = np.sqrt(5 * squared)
        return (1 + r + r * r / 3) * np.exp(-r)

    def forecast(self, x: np.ndarray, levels: np.ndarray, look: np.ndarray) -> Forecast:
        """For runs at the points x [m, d], from their levels [m, outputs] at their looks [m]."""
        scales = self._early_reference.T[look], self._early_scale.T[look]
        early, correlation = np.nan_to_num(curves.standing(levels, *scales)), self._correlation(x)
        found = [
            curves.predict(r, correlation, z, look)
            for r, z in zip(self.regressions, early.T, strict=True)
        ]
        return Forecast(*np.array(found).transpose(1, 2, 0))

    def of_rows(self, rows: np.ndarray, look: np.ndarray | None = None) -> Forecast:
        look = self.table.look[rows] if look is None else look
        x = self.table.history.observations().x[rows]
        return self.forecast(x, self.table.levels[rows, :, look], look)

    def of_curve(self, curve: Curve) -> Forecast:
        look = self.table.last_look(curve)
        x = self._space.encode([curve.params])
        return self.forecast(x, self.table.read(curve)[None, :, look], np.array([look]))

    def interval(self, curve: Curve) -> np.ndarray:
        """The quantiles of the first objective's final loss."""
        mean, deviation = self.of_curve(curve)
        wider = 1 + 1.7 / (2 + len(self.rows))  # as Student's t is, since the variance is learned
        found = self.losses(curves.quantiles(mean[0], wider * deviation[0]).T)[:, 0]
        look = self.table.last_look(curve)
        if (level := self.table.read(curve)[0, look]) > self._early_reference[0, look]:
            # Runs that get no further are seldom finished, so the regression has not seen them.
            found[2] = max(found[2], level, min(curve.losses[-3:]))
        return found

    def agreement(self, share: float) -> Agreement:
        look = math.ceil(share * self.table.looks) - 1
        early, final = self.table.levels[self.rows, 0, look], self.finals[:, 0]
        early, final = early[~np.isnan(early)], final[~np.isnan(early)]
        is_better = final[:, None] < final
        in_order = int((is_better & (early[:, None] < early)).sum())
        return Agreement((look + 1) / self.table.looks, in_order, int(is_better.sum()), len(final))

    def losses(self, standings: np.ndarray) -> np.ndarray:
        """Standings [..., outputs] in their outputs' own units."""
        return self.reference + self.scale * np.sinh(standings.clip(-300, 300))

    def standings(self, losses: Any) -> np.ndarray:
        return curves.standing(np.asarray(losses, float), self.reference, self.scale)


def _lengthscale(history: History) -> np.ndarray:
    space = history.space
    if history.fit is None:
        return recipe.typical_lengthscale(space.categorical, space.dimensions)
    return np.array([history.fit.lengthscale[name] for name in space]) / space.stretch


def _typical_gap(values: np.ndarray) -> np.ndarray:
    """Between the first row and the others."""
    gaps = np.nan_to_num(np.abs(values[1:] - values[0]))
    return np.sort(gaps, axis=0)[(len(gaps) - 1) // 2] if len(gaps) else np.zeros(values.shape[1:])


def _scales(levels: np.ndarray, finals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What counts as a small gap to the best run: at the end [outputs], and at each look."""
    to_gain = np.nan_to_num(np.abs(levels[0] - finals[0, :, None]))
    least = 1e-9 * np.abs(finals[0]) + 1e-30
    final = np.maximum(_typical_gap(finals), least)
    assumed = np.maximum(final, _OF_A_RUN * to_gain.max(axis=1) / len(finals))
    early = np.maximum((final if len(finals) > 1 else assumed / 2)[:, None], _OF_THE_GAIN * to_gain)
    return assumed, np.maximum(early, _typical_gap(levels))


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
            return model.interval(curve)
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
            mean[:, 0] = np.abs(mean[:, 0])
        outputs[stopped] = model.losses(mean)
        regression, look = model.regressions[0], table.look[rows[stopped]]
        noise = 2 * regression.variance / np.maximum(regression.slope, 1e-2) ** 2
        # In steps, since the factor is made again whenever a row's noise changes.
        uncertainty[stopped] = 4 ** np.round(np.log(noise[look]) / np.log(4))
        return outputs, uncertainty
