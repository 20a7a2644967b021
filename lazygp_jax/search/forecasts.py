"""Puts a history's curves to `models/curves.py`, for the scheduler, the surrogate and the user."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core import contexts, ranking
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.models import curves, trends
from lazygp_jax.models.curves import Forecast
from lazygp_jax.search import curve_table
from lazygp_jax.search.curve_table import CurveTable
from lazygp_jax.space.encoding import Params

# Complete runs in the model. Of a context's share, half are its best, and half its latest.
MOST_RUNS = 64
_LATEST_REPORTS = 3  # which say where a run is now


class Agreement(NamedTuple):
    """How many pairs of complete runs were in their final order at a share of their length."""

    share: float
    in_order: int
    pairs: int
    runs: int


def _model_of(runs: curves.Runs, history: History, fit: KernelFit | None) -> curves.Model:
    space = history.space
    if not space.scales:  # small sizes are for trying many runs, and patience there costs too much
        runs = runs._replace(trends=trends.with_hindsight(runs.trends))
    if fit is None:
        lengthscale = recipe.typical_lengthscale(space.categorical, space.dimensions)
    else:
        lengthscale = fit.scales(space)
    return curves.fit(runs, lengthscale, space.categorical, history.n_objectives)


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
    finals = trends.bounded(np.nan_to_num(seen.outputs[rows]))
    runs = curves.Runs(seen.x[rows], table.trends.at(rows), finals, best)
    shared = _model_of(runs, history, fit)
    return {int(context[rows[row]]): shared._replace(best=int(row)) for row in np.unique(best)}


_models = Fold(_fitted)


def models(history: History, max_steps: int) -> dict[int, curves.Model]:
    """By the number of each context in which a run with a curve is complete. They borrow the
    search's lengthscales."""
    return _models(history, max_steps, history.n_complete, history.fit)


def model(history: History, max_steps: int, params: Params) -> curves.Model | None:
    """For the context of these params."""
    return models(history, max_steps).get(contexts.number_of(history, params))


def running_curves(history: History) -> dict[int, Curve]:
    """By trial id, for the running trials that have reported."""
    return {each: history.curves[each] for each in history.pending if history.curves[each].steps}


def paused_curves(history: History) -> dict[int, Curve]:
    found = {each: history.results[row].curve for each, row in history.paused.items()}
    return {each: curve for each, curve in found.items() if curve}


def in_context(runs: Iterable[Curve], history: History, params: Params) -> list[Curve]:
    if not history.space.context_names:
        return list(runs)
    context = ranking.context_of(history.space, params)
    return [run for run in runs if ranking.context_of(history.space, run.params) == context]


def model_so_far(history: History, max_steps: int, params: Params) -> curves.Model | None:
    """`model`, where the furthest run of the context stands in until one is complete."""
    fitted = model(history, max_steps, params)
    if fitted or history.n_outputs > 1:
        return fitted
    unfinished = running_curves(history) | paused_curves(history)
    runs = in_context(unfinished.values(), history, params)
    if not runs:
        return None
    furthest = max(runs, key=lambda run: (run.progress, -run.losses[-1]))
    table = curve_table.of_curves([furthest], history, max_steps)
    whole = trends.carried_on(table.trends.at(0), table.rung[0]).at(np.newaxis)
    x = history.space.encode([furthest.params])
    return _model_of(curves.Runs(x, whole, whole.level[..., -1], np.zeros(1, int)), history, None)


def of_curves(
    fitted: curves.Model, runs: Sequence[Curve], history: History, max_steps: int
) -> tuple[CurveTable, Forecast]:
    """The runs' table, and their final outputs [runs, outputs]."""
    table = curve_table.of_curves(runs, history, max_steps)
    x = history.space.encode([run.params for run in runs])
    return table, of_rows(fitted, table, np.arange(len(runs)), x)


def of_rows(fitted: curves.Model, table: CurveTable, rows: np.ndarray, x: np.ndarray) -> Forecast:
    """The final outputs [rows, outputs] of these runs, whose encoded params are x."""
    return curves.forecast(fitted, x, table.latest_trends(rows), table.rung[rows])


def interval(fitted: curves.Model, curve: Curve, found: Forecast, rung: int) -> np.ndarray:
    """The quantiles of the first objective, from a run's forecast [1, outputs]."""
    return curves.interval(fitted, found.at((0, 0)), curve.losses[-_LATEST_REPORTS:], rung)


def quantiles(curve: Curve, history: History, max_steps: int) -> np.ndarray:
    """Of the first objective's final loss, at 2.5%, 50% and 97.5%."""
    fitted = model(history, max_steps, curve.params)
    if fitted is None:
        # With nothing to go by, it may move as far again each time its steps grow by a factor e.
        reach = np.ptp(curve.losses) * -np.log(curve_table.progress_of(curve, max_steps))
        return curve.losses[-1] + reach * np.array([-1, 0, 1])
    run, found = of_curves(fitted, [curve], history, max_steps)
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
