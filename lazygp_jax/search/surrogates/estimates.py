"""What the search's GP is told of runs that are not complete: a forecast, and how noisy it is.

An estimate's uncertainty is its variance, relative to that of all final values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.core import contexts
from lazygp_jax.core.history import History
from lazygp_jax.models import curves, trends
from lazygp_jax.search import curve_table, forecasts
from lazygp_jax.search.curve_table import CurveTable

_NOISE_RATIO = 4  # between the levels that an uncertainty is rounded to
_MOST_UNCERTAINTY = 10  # every run leaves its mark, or the search would go on asking what is there


class Estimates(NamedTuple):
    outputs: np.ndarray  # [runs, outputs]
    uncertainty: np.ndarray  # [runs]


def _uncertainty(fitted: curves.Model, rung: np.ndarray) -> np.ndarray:
    n_rungs = len(fitted.reliability)
    noise = (trends.to_go(n_rungs) + 1 / n_rungs) / fitted.reliability
    # In levels, since the factor is made again whenever a row's noise changes.
    level = np.round(np.log(noise[rung]) / np.log(_NOISE_RATIO))
    return np.minimum(_NOISE_RATIO**level, _MOST_UNCERTAINTY)


def _of_stopped(
    fitted: curves.Model, history: History, table: CurveTable, rows: np.ndarray
) -> Estimates:
    seen = history.arrays()
    means = forecasts.of_rows(fitted, table, rows, seen.x[rows]).mean
    if history.n_objectives == 1:  # a guess must not become the result to beat
        best = fitted.best_finals[0]
        means[:, 0] = best + np.abs(means[:, 0] - best)
    # A forecast takes a rise for a spike until it has lasted, but this run has ended on it.
    last = seen.loss[rows]
    has_risen = last > table.trends.level[rows, 0, 0]
    means[:, 0] = np.where(has_risen, np.maximum(last, means[:, 0]), means[:, 0])
    return Estimates(means, _uncertainty(fitted, table.rung[rows]))


def of_results(history: History, rows: np.ndarray, max_steps: int) -> Estimates:
    """These results' final outputs, with forecasts for the stopped runs."""
    seen = history.arrays()
    table = curve_table.of_history(history, max_steps)
    outputs = seen.outputs[rows]
    is_stopped = seen.stopped[rows] & table.has_curve[rows]
    uncertainty = is_stopped.astype(float)
    context = contexts.of_history(history).index[rows]
    for number in np.unique(context[is_stopped]):
        is_own = is_stopped & (context == number)
        own = rows[is_own]
        fitted = forecasts.model_so_far(history, max_steps, history.results[own[0]].params)
        if fitted:
            outputs[is_own], uncertainty[is_own] = _of_stopped(fitted, history, table, own)
    return Estimates(outputs, uncertainty)


def of_running(history: History, max_steps: int) -> Estimates | None:
    """For the running trials that have reported, if they can all be forecast by one model.

    With many workers these are the best runs so far, since the others have been stopped.
    """
    runs = list(forecasts.running_curves(history).values())
    if not runs or history.n_outputs > 1 or history.space.context_names or history.has_folds:
        return None
    fitted = forecasts.model_so_far(history, max_steps, runs[0].params)
    assert fitted is not None
    table, found = forecasts.of_curves(fitted, runs, history, max_steps)
    return Estimates(found.mean, _uncertainty(fitted, table.rung))
