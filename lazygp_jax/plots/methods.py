"""For a study that compares methods: where each stands, its tuning, and its sensitivity."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from lazygp_jax.core.trial import Prediction
from lazygp_jax.plots import drawing, parameters
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage import arms
from lazygp_jax.storage.arms import Arm
from lazygp_jax.study.analysis import comparison, markup, scaling
from lazygp_jax.study.analysis.spending import Unit
from lazygp_jax.study.analysis.standings import Entry, difference
from lazygp_jax.study.analysis.surface import Surface

_POINTS = 60  # along a parameter
_NO_RESULT = "No method has a result yet."


def plotted(space: Space) -> list[str]:
    """The parameters that are tuned."""
    return [name for name in space if name not in space.context_names] if space.compared else []


def _answered(view: View) -> Iterator[tuple[Arm, Entry, str]]:
    """With each one's colour, which does not change with its rank."""
    record = view.copy.record
    if "methods" not in view.memo:
        view.memo["methods"] = dict(comparison.ranked(record))
    for arm, colour in zip(arms.of(record), itertools.cycle(drawing.PALETTE)):
        entry = view.memo["methods"].get(arm)
        if entry and entry.params is not None:
            yield arm, entry, colour


def _whiskers(median: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str) -> Spec:
    ends = (
        np.nan_to_num(np.atleast_1d(end), posinf=np.nan, neginf=np.nan) for end in (lower, upper)
    )
    return drawing.interval(np.atleast_1d(median), *ends, color=colour)


def _note(view: View, entry: Entry) -> Spec:
    """A method's tuning and its params, above its row."""
    params = nesting.flattened(entry.params or {})
    tuned = {name: value for name, value in params.items() if name in plotted(view.space)}
    text = ": ".join(filter(None, [f"{entry.trials} trials", scaling.spelt(tuned)]))
    place = {"xref": "paper", "x": 0, "xanchor": "left", "yanchor": "bottom", "yshift": 4}
    font = {"color": drawing.MUTED, "size": 11}
    return place | {"text": drawing.label(text, 70), "font": font, "showarrow": False}


def _verdict(view: View, entry: Entry, leader: Entry) -> str:
    gap = difference(entry, leader) if view.sign > 0 else difference(leader, entry)
    behind = "is really behind" if entry.differs else "is not shown to be behind"
    return f"{entry.name} {behind}: the gap is {markup.stated(*gap)}."


@float_errors.as_usual()
def standings(view: View) -> Plot:
    title = "The methods"
    table = comparison.of(view.copy.record)
    colours = {arm.name: colour for arm, _, colour in _answered(view)}
    entries = [entry for entry in table.values() if entry.params is not None]
    if not entries:
        return drawing.empty(title, _NO_RESULT)
    data = []
    notes = []
    for place, entry in enumerate(entries):
        colour = colours[entry.name]
        point = {"type": "scatter", "mode": "markers", "x": [entry.median], "y": [place]}
        hover = drawing.escaped(markup.spelt(entry.params or {}))
        shown = {"hovertext": [hover], "showlegend": False, "marker": {"color": colour, "size": 10}}
        bar = _whiskers(entry.median, entry.lower, entry.upper, colour)
        data.append(point | shown | {"name": drawing.label(entry.name), "error_x": bar})
        notes.append(_note(view, entry) | {"y": place})
    layout = drawing.layout(
        xaxis=drawing.axis(drawing.label(view.metric)),
        yaxis=drawing.rows([entry.name for entry in entries]),
        annotations=notes,
    )
    said = [_verdict(view, entry, entries[0]) for entry in entries if entry.differs is not None]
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


@blas.one_thread()
def _median_losses(arm: Arm, points: list[Params]) -> np.ndarray:
    if arm.space.scales:
        return scaling.belief(arm).loss_quantiles(arm.space.encode(points))[:, 1]
    return np.median(Surface(arm, arm.goal.objectives[0]).losses(points), axis=0)


def _checked(space: Space, name: str | None) -> str:
    if not space.compared:
        raise ValueError(arms.NOT_COMPARED)
    return parameters.one_of(plotted(space), name, "Name one of the parameters that are tuned, {}.")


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
        values = parameters.values_along(arm.space, name, _POINTS)
        medians = _median_losses(arm, [arm.space.active(chosen | {name: v}) for v in values])
        label = drawing.label(arm.name)
        x = parameters.positions(kind, values)
        data.append(drawing.line(label, x, view.sign * medians, color=colour, width=2))
        losses.extend(medians)
        if not view.space.scales:  # there the runs are of other sizes
            runs = drawing.thinned(
                view.having([name], [t for t in view.complete if t.id in arm.trials])
            )
            x = parameters.positions(kind, [run.flat_params[name] for run in runs])
            dots = drawing.markers(label, runs, x, view.values_of(runs), color=colour, opacity=0.5)
            data.append(dots | {"showlegend": False})
    if not data:
        return drawing.empty(title, f"No method's answer has {name} yet.")
    least = min(np.nanmin(view.sign * np.array(trace["y"]), initial=np.inf) for trace in data)
    ends = drawing.padded(float(least), float(np.quantile(losses, drawing.SHARE_SHOWN)), share=0.1)
    layout = drawing.layout(
        xaxis=parameters.axis(name, kind),
        yaxis=drawing.axis(drawing.label(view.metric), range=sorted(view.sign * e for e in ends)),
    )
    caption = "Each method's model, with its other params at their best. A wide valley forgives."
    return Plot(title, caption, data, layout)
