"""Plots of the trials alone. They need no model."""

from __future__ import annotations

from datetime import datetime
from typing import Any

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.plots import drawing, limits
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View
from lazygp_jax.space.parameters import Categorical, Int, Ordinal

_NO_TRIALS = "There are no trials yet."
_RUG = {
    **drawing.SYMBOLS,
    State.LOST: "circle-open",
    State.RUNNING: "triangle-right",
}
_MOST_SPANS = 2000
_MOST_NEW_BESTS = 500  # that are drawn on top of the sample of all results
_MOST_IN_RUG = 1000
_RUG_HEIGHT = 0.06  # of the plot
_ABOVE_RUG = 0.08


def _new_bests(view: View) -> list[Trial]:
    """The feasible trials that beat all with lower ids."""
    feasible = [trial for trial in view.complete if trial.feasible] if view.is_objective else []
    is_new_best = ranking.is_new_best(view.sign * view.values_of(feasible))
    return [feasible[i] for i in np.flatnonzero(is_new_best)]


def _dots(view: View, new_bests: list[Trial]) -> list[Spec]:
    shown = {*drawing.thinned(view.complete), *drawing.thinned(new_bests, _MOST_NEW_BESTS)}
    groups: dict[str, list[Trial]] = {"by model": [], "others": [], "infeasible": []}
    for trial in sorted(shown, key=lambda trial: trial.id):
        kind = "by model" if trial.origin == "model" else "others"
        groups[kind if trial.feasible else "infeasible"].append(trial)
    styles = [{"color": drawing.BLUE}, {"color": "#94a3b8"}, drawing.INFEASIBLE]
    dots = []
    for (name, part), style in zip(groups.items(), styles, strict=True):
        name = "result" if name == "others" and not groups["by model"] else name
        if part:
            x = [trial.id for trial in part]
            y = view.values_of(part).tolist()
            dots.append(drawing.markers(name, part, x, y, **style, opacity=0.85))
    return dots


def _rug(view: View) -> list[Spec]:
    """The trials that have no result, on an axis of their own."""
    marks = []
    for state, symbol in _RUG.items():
        part = drawing.thinned([t for t in view.trials if t.state == state], _MOST_IN_RUG)
        if part:
            style = {"color": drawing.STATE_COLOURS[state], "symbol": symbol}
            spec = drawing.markers(state, part, [t.id for t in part], [0] * len(part), **style)
            marks.append(spec | {"yaxis": "y2"})
    return marks


def convergence(view: View) -> Plot:
    title = "Convergence" if view.is_objective and view.goal.is_single else view.metric
    if not view.trials:
        return drawing.empty(title, _NO_TRIALS)
    last = view.trials[-1].id
    new_bests = _new_bests(view)
    data = _dots(view, new_bests)
    if new_bests:
        x = [*(trial.id for trial in new_bests), last]
        best = view.values_of(new_bests)
        step = drawing.line("best so far", x, [*best, best[-1]], color=drawing.ORANGE, shape="hv")
        data.append(step | {"hoverinfo": "skip"})
    rug = _rug(view)
    data += rug
    shown = {"domain": [_ABOVE_RUG if rug else 0.0, 1], "visible": bool(view.complete)}
    rug_domain = [0, _RUG_HEIGHT if view.complete else 1]
    axes = drawing.layout(
        xaxis=drawing.trial_axis("trial", last, anchor="y2" if rug else "y"),
        yaxis=drawing.value_axis(drawing.label(view.metric), view.values, view.sign) | shown,
        yaxis2={"domain": rug_domain, "visible": False, "fixedrange": True},
        showlegend=True,
        shapes=limits.lines(view, "y"),
        # Were the margins to grow to fit, Plotly would draw every point twice.
        margin={"l": 75 if view.complete else 10, "r": 10, "t": 48, "b": 50},
    )
    better = "Lower" if view.sign > 0 else "Higher"
    caption = f"Each result, and the best so far. {better} is better."
    caption = (caption if view.is_objective else "Each result.") + drawing.sampled(len(view.values))
    return Plot(title, caption if view.complete else "No trial has a result yet.", data, axes)


def _spans(name: str, colour: str, width: float, spans: list[tuple[Trial, float, float]]) -> Spec:
    x: list[Any] = []
    for _, start, end in spans:
        x += [*(datetime.fromtimestamp(moment).isoformat() for moment in (start, end)), None]
    y = [place for trial, _, _ in spans for place in (trial.id, trial.id, None)]
    style = {"hoverinfo": "skip", "legendgroup": name}
    return drawing.line(name, x, y, color=colour, width=width) | style


def wall_clock(view: View) -> Plot:
    title = "Trials over wall-clock time"
    if not view.trials:
        return drawing.empty(title, _NO_TRIALS)
    spans: dict[str, list[tuple[Trial, float, float]]] = {}
    for trial in view.trials[-_MOST_SPANS:]:
        end = view.time if trial.finished_at is None else trial.finished_at
        start = trial.created_at
        if trial.run_time is not None or trial._resumed_at:
            ran = trial.run_time or 0.0
            if trial.state == State.RUNNING and trial._resumed_at:
                ran = trial._seconds_before + end - trial._resumed_at
            start = max(start, end - ran)
            spans.setdefault("waiting", []).append((trial, trial.created_at, start))
        spans.setdefault(trial.state, []).append((trial, start, end))
    width, data = min(12, max(1, 220 / len(view.trials))), []
    for name, colour in ({"waiting": "#d5dae1"} | drawing.STATE_COLOURS).items():
        if name not in spans:
            continue
        data.append(bars := _spans(name, colour, width, spans[name]))
        if name != "waiting":  # a short trial would have no length to see or to point at
            trials, style = [span[0] for span in spans[name]], {"color": colour, "symbol": "square"}
            ends = drawing.markers(
                name, trials, bars["x"][1::3], bars["y"][1::3], size=width, **style
            )
            data.append(ends | {"showlegend": False, "legendgroup": name})
    zone = datetime.fromtimestamp(view.time).astimezone().tzname()
    axes = drawing.layout(
        xaxis=drawing.axis(f"time ({zone})", type="date"),
        yaxis=drawing.trial_axis("trial", view.trials[-1].id),
    )
    axes["legend"]["itemsizing"] = "constant"
    caption = "When each trial waited in the queue, and when it ran."
    if any(trial._resumed_at for trial in view.trials):
        caption += " A resumed trial's runs are drawn as one, and its pauses as waiting."
    caption += f" These are the latest {_MOST_SPANS:,}." * (len(view.trials) > _MOST_SPANS)
    return Plot(title, caption, data, axes)


def _dimension(view: View, name: str, trials: list[Trial]) -> Spec:
    kind, shown = view.space[name], view.having([name], trials)
    places = drawing.positions(kind, [trial.flat_params[name] for trial in shown])
    if isinstance(kind, Categorical | Ordinal):
        ticks = {"tickvals": list(range(kind.count)), "ticktext": list(kind.choices)}
        spec = {"values": places, "range": [-0.3, kind.count - 0.7]} | ticks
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
    return spec | {"ticktext": drawing.distinct(spec["ticktext"], 16)}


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
    for spec, text in zip(dimensions, drawing.labels(names, 14), strict=True):
        spec["label"] = text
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
    axes = drawing.layout(margin={"l": 55, "r": 35, "t": 60, "b": 20})
    return Plot(title, caption, [trace], axes)
