"""What runs are expected to cost, from those that a history holds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core import contexts
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.models import costs
from lazygp_jax.search.curve_table import Unit
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Scale

_LATEST = 32  # runs in the model, besides the latest few of each context
_LATEST_OF_A_CONTEXT = 4
_CAUTION = 2.0  # deviations


class Estimate(NamedTuple):
    """Of runs of full length."""

    median: np.ndarray
    upper: np.ndarray


def _full_cost(history: History, row: int, unit: Unit) -> float:
    """NaN if it is not known. A run that was cut short would have gone on at the same rate."""
    curve = history.results[row].curve
    if curve is None:
        seconds, reported = history.spent.get(row, (None, None))
        return {Unit.SECONDS: seconds, Unit.REPORTED: reported}.get(unit) or math.nan
    if unit == Unit.STEPS:
        return curve.length or math.nan
    cost = curve.seconds if unit == Unit.SECONDS else curve.cost
    return cost / min(curve.progress, 1) if cost else math.nan


def _points(space: Space, x: np.ndarray) -> costs.Points:
    is_size = np.array([isinstance(kind, Scale) for kind in space.values()])
    logs = [
        kind.log_size_at(u * kind.count - 0.5) - math.log(kind.sizes[0])
        for kind, u in zip(space.values(), x.T, strict=True)
        if isinstance(kind, Scale)
    ]
    return costs.Points(x[:, ~is_size], np.reshape(logs, (-1, len(x))).T)


def _known(known: np.ndarray, history: History, new: range) -> np.ndarray:
    return np.vstack([known, [[_full_cost(history, row, unit) for unit in Unit] for row in new]])


_full_costs = Fold(lambda history: np.empty((0, len(Unit))), _known)  # [results, units]


def _fitted(history: History, unit: Unit, n_results: int) -> costs.Model | None:
    full = _full_costs(history)[:, unit]
    known = np.flatnonzero(~np.isnan(full))
    if not len(known):
        return None
    index = contexts.of_history(history).index[known]
    of_each = [known[index == each][-_LATEST_OF_A_CONTEXT:] for each in np.unique(index)]
    rows = np.unique(np.concatenate([known[-_LATEST:], *of_each]))
    space = history.space
    points = _points(space, history.arrays().x[rows])
    categorical = space.categorical[[not isinstance(kind, Scale) for kind in space.values()]]
    # A cost changes smoothly over a whole range, so the lengthscales are long.
    lengthscale = 2 * recipe.typical_lengthscale(categorical, max(len(categorical), 1))
    return costs.fit(points, full[rows], lengthscale, categorical)


_model = Fold(_fitted)


def estimate(history: History, x: np.ndarray, *, in_seconds: bool = False) -> Estimate | None:
    """At encoded points, in the reported unit. None while no run's cost is known."""
    model = _model(history, Unit.SECONDS if in_seconds else Unit.REPORTED, len(history))
    if model is None:
        return None
    mean, deviation = costs.predict(model, _points(history.space, x))
    return Estimate(np.exp(mean), np.exp(mean + _CAUTION * deviation))


def of_params(history: History, params: Params) -> Estimate | None:
    return estimate(history, history.space.encode([params]))


def log_slopes(history: History) -> np.ndarray | None:
    """How the log cost of a full run rises along each coordinate. None if all runs cost the same.

    Cost is what the runs report, or else their lengths. It is never the clock's, so that a seed
    gives the same trials on any machine.
    """
    by_unit = _full_costs(history)
    reports_costs = not np.isnan(by_unit[:, Unit.REPORTED]).all()
    unit = Unit.REPORTED if reports_costs else Unit.STEPS
    full = by_unit[:, unit]
    known = full[~np.isnan(full)]
    if not len(known) or np.allclose(known, known[0], atol=0):
        return None
    model = _model(history, unit, len(history))
    assert model is not None
    space = history.space
    centre = (space.lower + space.upper) / 2
    reach = (space.upper - space.lower) / 4
    x = centre + np.vstack([np.diag(reach), -np.diag(reach)])
    log_costs, _ = costs.predict(model, _points(space, x))
    above, below = log_costs.reshape(2, -1)
    is_ordered = ~space.categorical & (reach > 0)
    return np.divide(above - below, 2 * reach, out=np.zeros(len(space)), where=is_ordered)
