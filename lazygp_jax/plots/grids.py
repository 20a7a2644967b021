"""The model's values on a grid of one parameter or two."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.core.trial import Prediction
from lazygp_jax.plots import belief, parameters
from lazygp_jax.plots.view import NoModel, View
from lazygp_jax.space import spreading
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Categorical, Ordinal

# By the number of parameters shown: points along each, and points to average the others over.
_SLICE_POINTS, _MARGINAL_POINTS, _AVERAGED = {1: 200, 2: 44}, {1: 48, 2: 20}, {1: 64, 2: 32}
_BEST_FEW = 10  # results, whose scatter about the model is shown
_VISIBLE = 0.01  # of the results' range: a scatter that is less is not drawn


class Surface(NamedTuple):
    """The arrays have an axis for each parameter shown."""

    grids: list[list[Any]]
    prediction: Prediction[np.ndarray]
    acquisition: np.ndarray
    scatter: float  # of single runs, beyond the band


def _grid(view: View, name: str, count: int, anchor: Params | None) -> list[Any]:
    values = parameters.values_along(view.space, name, count)
    if anchor is None or isinstance(view.space[name], Categorical | Ordinal):
        return values
    # The acquisition's peak can be narrower than the grid's step.
    return sorted({*values, anchor[name]})


def _filled(view: View, anchor: Params) -> Params:
    """A change of parent wakes other parameters. Each is as in the best trial that had it."""
    space, filled = view.space, dict(anchor)
    for trial in view.evidence:
        if len(filled) == len(space):
            break
        filled = trial.flat_params | filled
    return space.nearest(space.at(np.full(len(space), 0.5))) | filled


def surface(view: View, names: Sequence[str], anchor: Params | None) -> Surface:
    """Through the anchor, or without one averaged over wherever the parameters are active."""
    space, shown = view.space, len(names)
    averaged = anchor is None and len(space) > shown
    count = (_MARGINAL_POINTS if averaged else _SLICE_POINTS)[shown]
    grids = [_grid(view, name, count, anchor) for name in names]
    base, is_shown = _filled(view, anchor or {}), [name in names for name in space]
    points = [base | dict(zip(names, p, strict=True)) for p in itertools.product(*grids)]
    x = space.encode(points, masked=False)[:, None, :]
    if averaged:
        x = np.where(is_shown, x, spreading.spread(space, _AVERAGED[shown], names)[0])
    x = x.reshape(-1, len(space))
    x = spreading.masked(space, x)
    prediction, acquisition = belief.predict(view, x), belief.acquisition(view, x)
    gap = np.where(space.is_active(x)[:, is_shown].all(axis=1), 0, np.nan)
    shape = *map(len, grids), -1
    works = ~np.isnan(prediction.median)
    if not (works & (gap == 0)).any():
        raise NoModel(belief.failures(view, space).strip() or "It is another method's parameter.")
    shares = np.where((counted := works.reshape(shape).mean(-1)) > 0, counted, np.nan)
    median, lower, upper = (
        (np.where(works, values, 0) + gap).reshape(shape).mean(-1) / shares for values in prediction
    )
    acquisition = (acquisition + gap).reshape(shape).mean(-1)
    scatter = 0.0 if averaged else _scatter(view, names)
    peak = np.nanmax(acquisition) or 1
    return Surface(grids, Prediction(median, lower, upper), acquisition / peak, scatter)


def _scatter(view: View, names: Sequence[str]) -> float:
    """The most that one of the best results lies outside the model's band, which has no noise."""
    complete = set(view.complete)
    best = view.having(names, [trial for trial in view.ranked if trial in complete])[:_BEST_FEW]
    if not best:
        return 0.0
    _, lower, upper = belief.predict(view, view.space.encode([t.flat_params for t in best]))
    values = view.values_of(best)
    most = np.nanmax(np.append([lower - values, values - upper], 0))
    return float(most) if most > _VISIBLE * np.ptp(values) else 0.0
