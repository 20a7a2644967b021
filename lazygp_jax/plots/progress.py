"""Plots of the trials alone. They need no model."""

from __future__ import annotations

from datetime import datetime
from typing import Any

import numpy as np

from lazygp_jax.core import effort, ranking
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.plots import drawing, limits
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View
from lazygp_jax.study.analysis import confirmation

_NO_TRIALS = "There are no trials yet."
_RUG = {
    **drawing.SYMBOLS,
    State.LOST: "circle-open",
    State.RUNNING: "triangle-right",
    "silent": "triangle-right-open",
}
_MOST_SPANS = 2000
_MOST_NEW_BESTS = 500  # that are drawn on top of the sample of all results
_MOST_IN_RUG = 1000
_RUG_HEIGHT = 0.06  # of the plot
_ABOVE_RUG = 0.08
_DOTS: dict[str, Spec] = {
    "by model": {"color": drawing.BLUE},
    "others": {"color": "#94a3b8"},
    "defaults": {"color": drawing.INK, "symbol": "diamond", "size": 10},
    "confirm": {"color": drawing.GREEN},
    "infeasible": drawing.INFEASIBLE,
}
_BY_ORIGIN = {"model": "by model", "default": "defaults", confirmation.ORIGIN: "confirm"}


def _new_bests(view: View, trials: list[Trial]) -> list[Trial]:
    """The feasible ones that beat all before them."""
    feasible = [trial for trial in trials if trial.feasible] if view.is_objective else []
    is_new_best = ranking.is_new_best(view.sign * view.values_of(feasible))
    return [feasible[i] for i in np.flatnonzero(is_new_best)]


def _dots(view: View, name: str, trials: list[Trial], style: Spec) -> Spec:
    x = [trial.id for trial in trials]
    y = view.values_of(trials).tolist()
    return drawing.markers(name, trials, x, y, **style, opacity=0.85)


def _best_so_far(view: View, new_bests: list[Trial], colour: str) -> list[Spec]:
    if not new_bests:
        return []
    x = [*(trial.id for trial in new_bests), view.trials[-1].id]
    best = view.values_of(new_bests)
    step = drawing.line("best so far", x, [*best, best[-1]], color=colour, shape="hv")
    return [step | {"hoverinfo": "skip"}]


def _sample(trials: list[Trial], new_bests: list[Trial], most: int) -> list[Trial]:
    shown = {*drawing.thinned(trials, most), *drawing.thinned(new_bests, _MOST_NEW_BESTS)}
    return sorted(shown, key=lambda trial: trial.id)


def _by_origin(view: View) -> list[Spec]:
    new_bests = _new_bests(view, view.complete)
    groups: dict[str, list[Trial]] = {name: [] for name in _DOTS}
    for trial in _sample(view.complete, new_bests, drawing.MOST_POINTS):
        kind = _BY_ORIGIN.get(trial.origin, "others")
        groups[kind if trial.feasible else "infeasible"].append(trial)
    dots = []
    for name, part in groups.items():
        if part:
            is_alone = name == "others" and not groups["by model"]
            dots.append(_dots(view, "result" if is_alone else name, part, _DOTS[name]))
    return dots + _best_so_far(view, new_bests, drawing.ORANGE)


def _by_context(view: View) -> list[Spec]:
    """Each size and method has its own best so far."""
    groups = view.by_context()
    data = []
    for i, (name, trials) in enumerate(groups.items()):
        new_bests = _new_bests(view, trials)
        shown = _sample(trials, new_bests, drawing.MOST_POINTS // len(groups))
        symbols = ["circle" if trial.feasible else "circle-open" for trial in shown]
        colour = drawing.colour(i)
        label = drawing.label(name, 60)
        dots = _dots(view, label, shown, {"color": colour, "symbol": symbols})
        steps = [step | {"showlegend": False} for step in _best_so_far(view, new_bests, colour)]
        data += [trace | {"legendgroup": label} for trace in (dots, *steps)]
    return data


def _rug(view: View) -> list[Spec]:
    """The trials that have no result, on an axis of their own."""
    marks = []
    others = [trial for trial in view.trials if trial.state != State.COMPLETE]
    for state, symbol in _RUG.items():
        part = drawing.thinned([t for t in others if view.status(t) == state], _MOST_IN_RUG)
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
    data = _by_context(view) if view.space.context_names else _by_origin(view)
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
    within = " and ".join(view.space.context_names)
    within = f" for each {within}" if within else ""
    caption = f"Each result, and the best so far{within}. {better} is better."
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
        if trial.id in view.silent:
            end = effort.last_heard(trial)
        start = trial.created_at
        if trial.run_time is not None or trial._resumed_at:
            ran = trial.run_time or 0.0
            if trial.state == State.RUNNING and trial._resumed_at:
                ran = trial._seconds_before + end - trial._resumed_at
            start = max(start, end - ran)
            spans.setdefault("waiting", []).append((trial, trial.created_at, start))
        spans.setdefault(view.status(trial), []).append((trial, start, end))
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
