"""A study's constraints, as lines on a metric's axis."""

from __future__ import annotations

from collections.abc import Iterator

from lazygp_jax.plots import drawing
from lazygp_jax.plots.drawing import Spec
from lazygp_jax.plots.view import View
from lazygp_jax.space.expressions import Tree


def _bounds(tree: Tree, metric: str) -> Iterator[float]:
    """The numbers with which the metric itself is compared."""
    if tree[0] == "and":
        for part in tree[1:]:
            yield from _bounds(part, metric)
    elif tree[0] in ("<", "<=", ">", ">=") and ("name", metric) in tree[1:]:
        other = tree[2] if tree[1] == ("name", metric) else tree[1]
        sign, other = (-1, other[1]) if other[0] == "neg" else (1, other)
        if other[0] == "value":
            yield sign * other[1]


def lines(view: View, along: str) -> list[Spec]:
    return [
        drawing.rule(along, bound, drawing.RED, each.text)
        for each in view.goal.constraints
        for bound in _bounds(each.tree, view.metric)
    ]
