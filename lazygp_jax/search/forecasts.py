"""Puts a history's curves to `models/curves.py`, for the scheduler, the surrogate and the user."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core import contexts, ranking
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.models import curves
from lazygp_jax.models.curves import Forecast
from lazygp_jax.search import curve_table
from lazygp_jax.search.curve_table import CurveTable
from lazygp_jax.space.encoding import Params

MOST_RUNS = (
    64  # complete runs in the model: of a context's share, half are its best, and half its latest
)
_LATEST_REPORTS = 3  # which say where a run is now
_NOISE_RATIO = 4  # between the levels that an estimate's noise is rounded to


class Agreement(NamedTuple):
    """How many pairs of complete runs were in their final order at a share of their length."""

    share: float
    in_order: int
    pairs: int
    runs: int


def _fitted(
    history: History, max_steps: int, n_complete: int, fit: KernelFit | None
) -> dict[int, curves.Model]:
    table = curve_table.of_history(history, max_steps)
    seen = history.arrays()
    complete = np.flatnonzero(table.has_curve & ~seen.stopped & ~np.isnan(seen.loss))
    if not len(complete):
        return {}
    margins = np.nan_to_num(seen.outputs[complete, history.n_objectives :])
    ranked = complete[ranking.order(seen.loss[complete], ranking.violation(margins))]
    context = contexts.of_history(history).index
    numbers = np.unique(context[ranked])
    half = max(MOST_RUNS // (2 * len(numbers)), 1)
    by_context = (ranked[context[ranked] == number] for number in numbers)
    rows = np.concatenate(
        [np.append(own[:half], np.sort(own[half:])[-half:]) for own in by_context]
    )
    best = np.searchsorted(context[rows], context[rows])  # the first of each context
    finals = np.nan_to_num(seen.outputs[rows])
    runs = curves.Runs(seen.x[rows], table.trends.at(rows), finals, best)
    space = history.space
    if fit is None:
        lengthscale = recipe.typical_lengthscale(space.categorical, space.dimensions)
    else:
        lengthscale = fit.scales(space)
    shared = curves.fit(runs, lengthscale, space.categorical, history.n_objectives)
    return {int(context[rows[row]]): shared._replace(best=int(row)) for row in np.unique(best)}


_models = Fold(_fitted)


def models(history: History, max_steps: int) -> dict[int, curves.Model]:
    """By the number of each context in which a run with a curve is complete. They borrow the
    search's lengthscales."""
    return _models(history, max_steps, history.n_complete, history.fit)


def model(history: History, max_steps: int, params: Params) -> curves.Model | None:
    """For the context of these params."""
    return models(history, max_steps).get(contexts.number_of(history, params))


def of_rows(fitted: curves.Model, table: CurveTable, rows: np.ndarray, x: np.ndarray) -> Forecast:
    """The final outputs [rows, outputs] of these runs, whose encoded params are x."""
    return curves.forecast(fitted, x, table.latest_trends(rows), table.rung[rows])


def interval(fitted: curves.Model, curve: Curve, found: Forecast, rung: int) -> np.ndarray:
    """The quantiles of the first objective, from a run's forecast [1, outputs]."""
    return curves.interval(fitted, found.at((0, 0)), curve.losses[-_LATEST_REPORTS:], rung)


def quantiles(curve: Curve, history: History, max_steps: int) -> np.ndarray:
    """Of the first objective's final loss, at 2.5%, 50% and 97.5%."""
    run = curve_table.of_curve(curve, history, max_steps)
    fitted = model(history, max_steps, curve.params)
    if fitted is None:
        # With nothing to go by, it may move as far again each time its steps grow by a factor e.
        reach = np.ptp(curve.losses) * -np.log(run.progress[0])
        return curve.losses[-1] + reach * np.array([-1, 0, 1])
    found = of_rows(fitted, run, np.arange(1), history.space.encode([curve.params]))
    return interval(fitted, curve, found, run.rung[0])


def agreement(fitted: curves.Model, share: float) -> Agreement:
    n_rungs = len(fitted.reliability)
    rung = math.ceil(share * n_rungs) - 1
    levels = fitted.runs.trends.level[:, 0, rung]
    early = levels[~np.isnan(levels)]
    final = fitted.runs.finals[~np.isnan(levels), 0]
    context = fitted.runs.best[~np.isnan(levels)]
    ends_better = (final[:, None] < final) & (context[:, None] == context)
    in_order = ends_better & (early[:, None] < early)
    return Agreement((rung + 1) / n_rungs, int(in_order.sum()), int(ends_better.sum()), len(final))


def estimates(history: History, rows: np.ndarray, max_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """These results' final outputs, with forecasts for the stopped runs, and each one's variance
    relative to that of all final values."""
    seen = history.arrays()
    table = curve_table.of_history(history, max_steps)
    outputs = seen.outputs[rows]
    is_stopped = seen.stopped[rows] & table.has_curve[rows]
    uncertainty = is_stopped.astype(float)
    if not is_stopped.any():
        return outputs, uncertainty
    context = contexts.of_history(history).index[rows]
    for number, fitted in models(history, max_steps).items():
        is_own = is_stopped & (context == number)
        if is_own.any():
            outputs[is_own], uncertainty[is_own] = _estimated(fitted, history, table, rows[is_own])
    return outputs, uncertainty


def _estimated(
    fitted: curves.Model, history: History, table: CurveTable, stopped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    means = of_rows(fitted, table, stopped, history.arrays().x[stopped]).mean
    if history.n_objectives == 1:  # a guess must not become the result to beat
        best = fitted.best_finals[0]
        means[:, 0] = best + np.abs(means[:, 0] - best)
    n_rungs = len(fitted.reliability)
    noise = (curves.to_go(n_rungs) + 1 / n_rungs) / fitted.reliability
    # In levels, since the factor is made again whenever a row's noise changes.
    level = np.round(np.log(noise[table.rung[stopped]]) / np.log(_NOISE_RATIO))
    return means, _NOISE_RATIO**level
