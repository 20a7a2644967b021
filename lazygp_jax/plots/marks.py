"""The params that a plot of the model points out: the defaults, the answer and the trial chosen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lazygp_jax.plots import drawing, parameters
from lazygp_jax.plots.drawing import Spec
from lazygp_jax.plots.view import View
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import identity


def _place(view: View, name: str, params: Params) -> Any:
    """None if they lack it, or have a choice that is not on the axis, such as a target size."""
    kind = view.space[name]
    if name not in params:
        return None
    if hasattr(kind, "choices") and identity(params[name]) not in map(identity, kind.choices):
        return None
    return parameters.positions(kind, [params[name]])[0]


def _answer_name(view: View) -> str:
    if view.space.scales:
        return "best at the target"
    trial = view.answer and view.answer.trial
    return "best" if trial and view.best and trial.id == view.best.id else "recommended"


def _line(view: View, name: str, params: Params, text: str, colour: str, end: str) -> list[Spec]:
    place = _place(view, name, params)
    if place is None:
        return []
    rule = drawing.rule("x", place, colour, text)
    along = view.space.to_unit(params)[list(view.space).index(name)]
    rule["label"] |= {
        "textposition": "end",
        "yanchor": end,
        "padding": 1,
        "xanchor": "left" if along < 0.5 else "right",  # so that no edge cuts it off
    }
    return [rule]


def lines(view: View, name: str) -> list[Spec]:
    """Across a plot of one parameter."""
    found = _line(view, name, view.space.defaults, "default", drawing.MUTED, "top")
    if view.chosen:
        text = f"trial {view.chosen.id}"
        found += _line(view, name, view.chosen.flat_params, text, drawing.ORANGE, "bottom")
    elif view.answer:
        params = view.answer.flat_params
        found += _line(view, name, params, _answer_name(view), drawing.INK, "bottom")
    return found


def recorded(view: View, name: str) -> list[Spec]:
    """The prediction that was recorded for the trial gone back to."""
    chosen = view.chosen
    place = _place(view, name, chosen.flat_params) if chosen else None
    if place is None or not (chosen and chosen.prediction and view.is_objective):
        return []
    median, lower, upper = np.array([chosen.prediction]).T
    style = {"color": drawing.ORANGE, "symbol": "diamond"}
    point = drawing.markers("expected", [chosen], [place], median, **style)
    return [point | {"error_y": drawing.interval(median, lower, upper, color=drawing.ORANGE)}]


def _point(view: View, names: Sequence[str], params: Params, text: str, **style: Any) -> list[Spec]:
    x, y = (_place(view, name, params) for name in names)
    if x is None or y is None:
        return []
    marker = {"color": drawing.INK, "line": {"color": "white", "width": 1}} | style
    point = {"type": "scatter", "mode": "markers", "name": text, "hoverinfo": "name"}
    return [point | {"x": [x], "y": [y], "marker": marker}]


def points(view: View, names: Sequence[str]) -> list[Spec]:
    """In a plot of two parameters."""
    found = _point(view, names, view.space.defaults, "defaults", symbol="diamond", size=11)
    if view.answer:
        params = view.answer.flat_params
        stars = _point(view, names, params, _answer_name(view), symbol="star", size=15)
        link = {"customdata": [view.answer.trial.id]} if view.answer.trial else {}
        found += [star | link for star in stars]
    return found
