"""The plot of parallel coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from lazygp_jax.core.trial import Trial
from lazygp_jax.plots import drawing, parameters
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View
from lazygp_jax.space.parameters import Categorical, Int, NearOne, Ordinal

_LONGEST_TICK = 32  # characters
_LONGEST_NAME = 28
_NAME_LINE = 22  # so that the longest takes two lines
# In pixels.
_LETTER = 7
_WIDE_LETTER = 12
_PADDING = 14
_LEAST_GAP = 110  # between two axes


def _dimension(view: View, name: str, trials: list[Trial]) -> Spec:
    kind, shown = view.space[name], view.having([name], trials)
    places = parameters.positions(kind, [trial.flat_params[name] for trial in shown])
    if isinstance(kind, Categorical | Ordinal):
        ticks = {"tickvals": list(range(kind.count)), "ticktext": list(kind.choices)}
        spec = {"values": places, "range": [-0.3, kind.count - 0.7]} | ticks
    elif isinstance(kind, NearOne):
        ends = parameters.positions(kind, [kind.low, kind.high])
        span = [min(*ends, *places), max(*ends, *places)]
        spec = {"values": places, "range": span} | parameters.ticks_near_one(kind.low, kind.high)
    else:
        low, high = min([kind.low, *places]), max([kind.high, *places])
        spec = _numbers(places, low, high, kind.log, isinstance(kind, Int))
    return _with_gaps(spec, shown, trials)


def _with_gaps(spec: Spec, shown: list[Trial], trials: list[Trial]) -> Spec:
    """The trials that have no value on this axis pass below it."""
    if len(shown) < len(trials):
        low, high = spec["range"]
        below, found = low - 0.12 * (high - low), dict(zip(shown, spec["values"], strict=True))
        spec = {
            "values": [found.get(trial, below) for trial in trials],
            "range": [below, high],
            "tickvals": [below, *spec["tickvals"]],
            "ticktext": ["inactive" if "n/a" in spec["ticktext"] else "n/a", *spec["ticktext"]],
        }
    # Plotly shows these ticks just as they are given, but merges any that are alike.
    return spec | {"ticktext": drawing.distinct(spec["ticktext"], _LONGEST_TICK)}


def _numbers(values: Any, low: float, high: float, log: bool, is_whole: bool = False) -> Spec:
    ticks = drawing.log_ticks(low, high) if log else np.linspace(low, high, 5).tolist()
    ticks = sorted({round(tick) if is_whole else tick for tick in ticks})
    digits = next(n for n in range(3, 18) if len({f"{t:.{n}g}" for t in ticks}) == len(ticks))
    texts = [str(tick) if is_whole else f"{tick:.{digits}g}" for tick in ticks]
    place = np.log10 if log else np.asarray
    ends = place([low, high]).tolist()
    return {
        "values": place(values).tolist(),
        "range": ends if low < high else drawing.padded(*ends),
        "tickvals": place(ticks).tolist(),
        "ticktext": texts,
    }


def _width(text: str) -> int:
    is_narrow = (each.isascii() and not each.isupper() and each not in "mw@%" for each in text)
    return _PADDING + sum(_LETTER if narrow else _WIDE_LETTER for narrow in is_narrow)


def _with_room_for_labels(dimensions: list[Spec]) -> Spec:
    """Plotly makes none. Ticks stand to the left of their axis, and its name across it."""
    ticks = [max(map(_width, spec["ticktext"])) for spec in dimensions]
    names = [max(map(_width, spec["label"].split("<br>"))) for spec in dimensions]
    left = max(ticks[0], names[0] / 2)
    right = names[-1] / 2
    gap = max(_LEAST_GAP, *ticks[1:], *names)
    least_width = left + right + gap * (len(dimensions) - 1)
    margin = {"l": left, "r": right, "t": 70, "b": 20}
    return drawing.layout(margin=margin, meta={"least_width": least_width})


def parallel_coordinates(view: View) -> Plot:
    title = "Parallel coordinates"
    if not view.complete:
        return drawing.empty(title, "No trial has a result yet.")
    trials = drawing.thinned(view.ranked)[::-1]  # the best are drawn last, on top
    dimensions = [_dimension(view, name, trials) for name in view.space]
    names = list(view.space)
    for each in map(view.of, dict.fromkeys([*view.goal.objectives, *view.goal.limited])):
        values = each.values_of(trials)
        known = np.isfinite(values)
        if len(values := values[known]):
            log = drawing.suits_log(values, each.sign)
            spec = _numbers(values, values.min(), values.max(), log)
            shown = [trial for trial, keep in zip(trials, known, strict=True) if keep]
            dimensions.append(_with_gaps(spec, shown, trials))
            names.append(each.metric)
    for spec, text in zip(dimensions, drawing.distinct(names, _LONGEST_NAME), strict=True):
        spec["label"] = drawing.wrapped(text, _NAME_LINE)
    ranks = np.arange(len(trials), dtype=float)
    trace = {
        "type": "parcoords",
        "dimensions": dimensions,
        "line": {"color": ranks, "colorscale": drawing.colour_scale(ranks, -1)},
        "labelangle": -30 if len(dimensions) > 10 else 0,
        "labelfont": {"size": 12},
        "tickfont": {"size": 11},
        "rangefont": {"size": 1, "color": "white"},  # on a log scale it would show the exponent
    }
    by = "" if view.goal.is_single else f" in {view.metric}"
    caption = f"A line for each result; yellow is better{by}. Drag along an axis to select."
    caption += drawing.sampled(len(view.complete))
    return Plot(title, caption, [trace], _with_room_for_labels(dimensions))
