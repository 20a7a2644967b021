"""Several studies in one plot."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.plots import drawing
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View
from lazygp_jax.study.analysis import spending
from lazygp_jax.study.analysis.spending import Unit

_COSTS = {
    "trials": ("trials", Unit.TRIALS),
    "steps": ("steps", Unit.STEPS),
    "time": ("seconds of trial time", Unit.SECONDS),
}


def _best_so_far(name: str, view: View, by: str) -> Spec:
    record = view.copy.record
    spent, best = spending.progress(record, record.trials.values(), _COSTS[by][1])
    shown = ranking.is_new_best(best)
    shown[-1:] = np.isfinite(best[-1:])  # the line goes on to the last trial
    x = spent[shown].tolist()
    y = (view.sign * best[shown]).tolist()
    return drawing.line(drawing.label(name), x, y, shape="hv") | {"mode": "lines+markers"}


def compare(views: Mapping[str, View], by: str) -> Plot:
    if by not in _COSTS:
        raise ValueError(f"by must be one of {list(_COSTS)}, not {by!r}.")
    signs = {view.sign for view in views.values()}
    if len(signs) != 1 or not all(view.goal.is_single for view in views.values()):
        raise ValueError("Give studies that each have one objective, all in the same direction.")
    data = [_best_so_far(name, view, by) for name, view in views.items()]
    first = next(iter(views.values()))
    values = np.concatenate([line["y"] for line in data])
    axes = drawing.layout(
        xaxis=drawing.axis(_COSTS[by][0], rangemode="tozero"),
        yaxis=drawing.value_axis(drawing.label(first.metric), values, first.sign),
        showlegend=True,
    )
    better = "Lower" if first.sign > 0 else "Higher"
    caption = f"Each study's best result so far. {better} is better."
    return Plot("Studies compared", caption, data, axes)
