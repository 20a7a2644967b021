"""For a study that compares methods: where each stands, its tuning, and its sensitivity."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from lazygp_jax.core.trial import Prediction
from lazygp_jax.plots import drawing
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, Ordinal
from lazygp_jax.storage import arms
from lazygp_jax.storage.arms import Arm
from lazygp_jax.study.analysis import comparison, markup, scaling
from lazygp_jax.study.analysis.spending import Unit
from lazygp_jax.study.analysis.standings import Entry
from lazygp_jax.study.analysis.surface import Surface

_COLOURS = ["#2563eb", "#d97706", "#059669", "#be185d", "#7c3aed", "#0e7490", "#65a30d", "#6b7280"]
_POINTS = 60  # along a parameter
_SHARE_SHOWN = 0.8  # of the smallest losses: diverged runs would flatten the rest
_NO_RESULT = "No method has a result yet."


def plotted(space: Space) -> list[str]:
    """The parameters that are tuned."""
    return [name for name in space if name not in space.context_names] if space.compared else []


def _answered(view: View) -> Iterator[tuple[Arm, Entry, str]]:
    """With each one's colour, which does not change with its rank."""
    record = view.copy.record
    if "methods" not in view.memo:
        view.memo["methods"] = dict(comparison.ranked(record))
    for arm, colour in zip(arms.of(record), itertools.cycle(_COLOURS)):
        entry = view.memo["methods"].get(arm)
        if entry and entry.params is not None:
            yield arm, entry, colour


def _whiskers(median: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str) -> Spec:
    ends = (
        np.nan_to_num(np.atleast_1d(end), posinf=np.nan, neginf=np.nan) for end in (lower, upper)
    )
    return drawing.interval(np.atleast_1d(median), *ends, color=colour)


@float_errors.as_usual()
def standings(view: View) -> Plot:
    title = "The methods"
    table = comparison.of(view.copy.record)
    colours = {arm.name: colour for arm, _, colour in _answered(view)}
    entries = [entry for entry in table.values() if entry.params is not None]
    if not entries:
        return drawing.empty(title, _NO_RESULT)
    data = []
    for place, entry in enumerate(entries):
        colour = colours[entry.name]
        point = {"type": "scatter", "mode": "markers", "x": [entry.median], "y": [place]}
        hover = drawing.escaped(markup.spelt(entry.params or {}))
        shown = {"hovertext": [hover], "showlegend": False, "marker": {"color": colour, "size": 10}}
        bar = _whiskers(entry.median, entry.lower, entry.upper, colour)
        data.append(point | shown | {"name": drawing.label(entry.name), "error_x": bar})
    names = drawing.labels([entry.name for entry in entries], 28)
    rows: Spec = {"tickvals": list(range(len(entries))), "ticktext": names}
    layout = drawing.layout(
        xaxis=drawing.axis(drawing.label(view.metric)),
        yaxis=drawing.axis(range=[len(entries) - 0.5, -0.5], **rows),
    )
    verdicts = {True: "is really behind", False: "is not shown to be behind"}
    said = [f"{e.name} {verdicts[e.differs]}." for e in entries if e.differs is not None]
    opening = f"Each one's figure, with its 95% interval. {entries[0].name} leads."
    return Plot(title, " ".join([opening, *said, *table.notes]), data, layout)


def _by_size(view: View) -> Plot:
    scales = view.space.scales
    along = max(scales, key=lambda name: scales[name].target / scales[name].sizes[0])
    data = []
    for arm, entry, colour in _answered(view):
        figures = sorted(comparison.figures_by_size(arm, entry).items(), key=lambda pair: pair[0])
        x = [dict(sizes)[along] for sizes, _ in figures]
        found = Prediction.of_losses(np.array([losses for _, losses in figures]), view.sign)
        line = drawing.line(drawing.label(arm.name), x, found.median, color=colour)
        data.append(line | {"mode": "lines+markers", "error_y": _whiskers(*found, colour)})
    ticks = sorted({*scales[along].sizes, scales[along].target})
    layout = drawing.layout(
        xaxis=drawing.axis(drawing.label(along), type="log", tickvals=ticks),
        yaxis=drawing.axis(drawing.label(view.metric)),
    )
    caption = "With 95% intervals. The last point of each is for the target."
    return Plot("Each method's best result against the size", caption, data, layout)


def _unit(view: View) -> Unit:
    if view.copy.record.costs:
        return Unit.COST
    return Unit.STEPS if view.settings.options.max_steps else Unit.TRIALS


@float_errors.as_usual()
def budgets(view: View) -> Plot:
    """With a `Scale`, what a budget buys is larger sizes, so those are shown."""
    title = "Each method's best result against its tuning budget"
    if not any(_answered(view)):
        return drawing.empty(title, _NO_RESULT)
    if view.space.scales:
        return _by_size(view)
    unit = _unit(view)
    data = []
    for arm, _, colour in _answered(view):
        spent, bests = comparison.progress(arm, unit)
        known = np.isfinite(bests)
        values = view.sign * bests[known]
        data.append(drawing.line(drawing.label(arm.name), spent[known], values, color=colour))
        data[-1]["line"]["shape"] = "hv"
    shown = np.concatenate([trace["y"] for trace in data])
    layout = drawing.layout(
        xaxis=drawing.axis(f"{unit} of its own tuning", rangemode="tozero"),
        yaxis=drawing.value_axis(drawing.label(view.metric), shown, view.sign),
    )
    caption = "The best single result so far. Where lines cross, the winner depends on the budget."
    return Plot(title, caption, data, layout)


def _values(space: Space, name: str) -> list:
    kind = space[name]
    if isinstance(kind, Categorical | Ordinal):
        return list(kind.choices)
    diagonal = (space.nearest(space.at(u)) for u in np.linspace(0, 1, _POINTS)[:, None])
    return sorted({point[name] for point in diagonal})


@blas.one_thread()
def _median_losses(arm: Arm, points: list[Params]) -> np.ndarray:
    if arm.space.scales:
        return scaling.belief(arm).loss_quantiles(arm.space.encode(points))[:, 1]
    return np.median(Surface(arm, arm.goal.objectives[0]).losses(points), axis=0)


def _checked(space: Space, name: str | None) -> str:
    if not space.compared:
        raise ValueError(arms.NOT_COMPARED)
    known = plotted(space)
    if name not in known and (name is not None or not known):
        raise ValueError(f"Name one of the parameters that are tuned, {known}.")
    return name or known[0]


@float_errors.as_usual()
def sensitivity(view: View, name: str | None = None) -> Plot:
    name = _checked(view.space, name)
    kind = view.space[name]
    title = f"How sensitive each method is to {name}"
    data = []
    losses: list[float] = []
    for arm, entry, colour in _answered(view):
        chosen = nesting.flattened(entry.params or {})
        if name not in chosen:
            continue
        values = _values(arm.space, name)
        medians = _median_losses(arm, [arm.space.active(chosen | {name: v}) for v in values])
        label = drawing.label(arm.name)
        x = drawing.positions(kind, values)
        data.append(drawing.line(label, x, view.sign * medians, color=colour, width=2))
        losses.extend(medians)
        if not view.space.scales:  # there the runs are of other sizes
            runs = drawing.thinned(
                view.having([name], [t for t in view.complete if t.id in arm.trials])
            )
            x = drawing.positions(kind, [run.flat_params[name] for run in runs])
            dots = drawing.markers(label, runs, x, view.values_of(runs), color=colour, opacity=0.5)
            data.append(dots | {"showlegend": False})
    if not data:
        return drawing.empty(title, f"No method's answer has {name} yet.")
    ends = drawing.padded(min(losses), float(np.quantile(losses, _SHARE_SHOWN)), share=0.1)
    layout = drawing.layout(
        xaxis=drawing.parameter_axis(name, kind),
        yaxis=drawing.axis(drawing.label(view.metric), range=sorted(view.sign * e for e in ends)),
    )
    caption = "Each method's model, with its other params at their best. A wide valley forgives."
    return Plot(title, caption, data, layout)
