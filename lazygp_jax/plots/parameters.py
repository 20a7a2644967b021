"""How a parameter's values lie along an axis."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from lazygp_jax.plots import drawing
from lazygp_jax.plots.drawing import Spec
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Categorical, NearOne, Ordinal, Parameter

_FEW_CHOICES = 4  # that have room for several lines each
_CHOICE_LINE = 12  # characters
_CHOICE_LINES = 4
_TITLE_LINE = 30


def one_of(known: Sequence[str], name: str | None, refusal: str) -> str:
    """The name, or without one the first that is known. `refusal` has a place for their list."""
    if name not in known and (name is not None or not known):
        raise ValueError(refusal.format(known))
    return name or known[0]


def positions(kind: Parameter, values: Sequence[Any]) -> list[Any]:
    """Where values lie on their axis: a choice at its index, and a `NearOne` at its nines."""
    if isinstance(kind, NearOne):
        return NearOne.nines(np.array(values, float)).tolist()
    return [kind.index(v) for v in values] if isinstance(kind, Categorical | Ordinal) else [*values]


def ticks_near_one(low: float, high: float, most: int = 7) -> Spec:
    """For an axis of nines."""
    # In floats, 1 - 0.9 is less than 0.1.
    least, greatest = (float(1 - Decimal(repr(end))) for end in (high, low))
    values = [1 - gap for gap in reversed(drawing.log_ticks(least, greatest, most))]
    places = NearOne.nines(np.array(values)).tolist()
    return {"tickvals": places, "ticktext": [f"{value:.15g}" for value in values]}


def _choice_ticks(choices: Sequence[Any]) -> Spec:
    texts = drawing.labels(choices, 2 * _CHOICE_LINE)
    if len(choices) <= _FEW_CHOICES:
        whole = drawing.distinct(choices, _CHOICE_LINES * _CHOICE_LINE)
        texts = [drawing.wrapped(text, _CHOICE_LINE) for text in whole]
    # Left alone, Plotly slants long labels, and hides those that then stick out.
    upright = {"autotickangles": [0, 90], "ticklabeloverflow": "allow"}
    return {"tickvals": list(range(len(choices))), "ticktext": texts} | upright


def axis(name: str, kind: Parameter) -> Spec:
    title = drawing.wrapped(drawing.clipped(name, 2 * _TITLE_LINE), _TITLE_LINE)
    if isinstance(kind, Categorical | Ordinal):
        ticks = _choice_ticks(kind.choices)
        return drawing.axis(title, range=[-0.5, kind.count - 0.5], showgrid=False, **ticks)
    bounds = [kind.low, kind.high]
    if isinstance(kind, NearOne):
        ticks = ticks_near_one(kind.low, kind.high, 5)
        return drawing.axis(title, range=drawing.padded(*positions(kind, bounds)), **ticks)
    if kind.log:
        return drawing.axis(
            title, range=drawing.padded(*np.log10(bounds).tolist()), **drawing.log_axis(bounds, 5)
        )
    few_whole = kind.step == 1 and kind.high - kind.low <= 8
    return drawing.axis(title, range=drawing.padded(*bounds), **({"dtick": 1} if few_whole else {}))


def values_along(space: Space, name: str, count: int) -> list[Any]:
    """All of a parameter's values, or about so many, evenly on its scale."""
    kind = space[name]
    if isinstance(kind, Categorical | Ordinal):
        return list(kind.choices)
    if kind.count and kind.count <= count:
        return [kind.level(i) for i in range(kind.count)]
    return sorted({space.nearest(space.at(u))[name] for u in np.linspace(0, 1, count)[:, None]})
