"""Learning curves, with where each unfinished run was heading."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lazygp_jax.core.state import CUT_SHORT, State
from lazygp_jax.core.trial import Prediction, Trial, short
from lazygp_jax.plots import drawing
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View

_MOST_CURVES, _MOST_POINTS = 150, 120
_LINES = {  # in the order drawn: width and opacity
    State.STOPPED: (1, 0.6),
    State.PAUSED: (1, 0.6),
    State.LOST: (1, 0.4),
    State.FAILED: (1, 0.6),
    "infeasible": (1.2, 0.7),
    State.COMPLETE: (1.2, 0.55),
    "best": (2.5, 1),
    "silent": (2.5, 1),
    State.RUNNING: (2.5, 1),
}

Curves = dict[int, np.ndarray]  # by trial id: steps and values, [points, 2]


def _points(trial: Trial) -> np.ndarray:
    return np.array(drawing.thinned(trial.curve, _MOST_POINTS), float)


def _lines(name: str, trials: Sequence[Trial], curves: Curves) -> Spec:
    """One trace, with a gap after each trial."""
    x, y, ids = [], [], []
    for trial in trials:
        x += [*curves[trial.id][:, 0].tolist(), None]
        y += [*curves[trial.id][:, 1].tolist(), None]
        ids += [trial.id] * (len(curves[trial.id]) + 1)
    colour, (width, opacity) = drawing.STATE_COLOURS.get(name, drawing.ORANGE), _LINES[name]
    return drawing.line(name, x, y, color=colour, width=width) | {
        "customdata": ids,
        "hovertemplate": "trial %{customdata}: %{y:.5g} at step %{x}<extra></extra>",
        "opacity": opacity,
        "legendgroup": name,
    }


def _ends(name: str, trials: Sequence[Trial], curves: Curves) -> Spec:
    x, y = np.array([curves[trial.id][-1] for trial in trials]).T
    style = {
        "color": drawing.STATE_COLOURS.get(name, drawing.ORANGE),
        "symbol": [drawing.SYMBOLS.get(trial.state, "circle") for trial in trials],
        "size": 8 if name in (State.RUNNING, State.PAUSED, "best") else 5,
    }
    ends = drawing.markers(f"{name} ends", trials, x, y, **style)
    return ends | {"showlegend": False, "legendgroup": name}


def _forecasts(
    state: str, expected: dict[Trial, Prediction], curves: Curves, floor: float
) -> list[Spec]:
    trials = list(expected)
    median, lower, upper = np.maximum(np.array([expected[trial] for trial in trials]).T, floor)
    x: list[Any] = [step for t in trials for step in (curves[t.id][-1, 0], t.total, None)]
    pairs = zip(trials, median, strict=True)
    y: list[Any] = [value for t, final in pairs for value in (curves[t.id][-1, 1], final, None)]
    colour, is_running = drawing.STATE_COLOURS.get(state, drawing.ORANGE), state == State.RUNNING
    dotted = drawing.line(f"{state} heading", x, y, color=colour, width=1, dash="dot")
    dotted |= {"opacity": 0.9 if is_running else 0.2, "hoverinfo": "skip", "showlegend": False}
    dotted["customdata"] = [each for trial in trials for each in [trial.id] * 3]
    name = f"predicted end ({state})"
    ends = drawing.markers(
        name, trials, [t.total for t in trials], median, color=colour, symbol="diamond-open"
    )
    ends["hovertext"] = [
        "trial {}: predicted {} (95%: {} to {})".format(t.id, *map(short, expected[t]))
        for t in trials
    ]
    if is_running:
        ends["error_y"] = drawing.interval(median, lower, upper, color=colour, thickness=1.5)
    return [dotted | {"legendgroup": state}, ends | {"legendgroup": state, "showlegend": False}]


def _value_axis(view: View, curves: Curves, heading: list[float]) -> Spec:
    """From the best value to where most runs start, so that an exploded one runs off the plot."""
    losses = [view.sign * curve[:, 1] for curve in curves.values()]
    best = min(each.min() for each in losses)
    worst = float(np.quantile([each.max() for each in losses], 0.75, method="lower"))
    worst = min(max(each.max() for each in losses), worst + 0.3 * (worst - best))
    title, ends = drawing.label(view.metric), np.array([best, worst])
    if drawing.suits_log(ends, view.sign):
        ends[0] = max(min([best, *heading]), best / 3)
        span = drawing.padded(*np.log10(ends).tolist())
        return drawing.axis(title, range=span, **drawing.log_axis(ends))
    ends[0] = max(min([best, *heading]), best - 0.3 * (worst - best))
    return drawing.axis(title, range=drawing.padded(*sorted((view.sign * ends).tolist())))


def _beyond(trials: Sequence[Trial], curves: Curves, axis: Spec) -> Spec | None:
    """The runs that end off the scale, as triangles on its edge."""
    span = np.array(axis["range"])
    inner = span + np.array([1, -1]) * 0.015 * np.ptp(span)
    (low, high), inner = (10**s if axis.get("type") == "log" else s for s in (span, inner))
    if not (hidden := [t for t in trials if not low <= curves[t.id][-1, 1] <= high]):
        return None
    x, y = np.array([curves[trial.id][-1] for trial in hidden]).T
    symbols = np.where(y < low, "triangle-down", "triangle-up").tolist()
    style = {"color": drawing.MUTED, "symbol": symbols, "size": 9}
    return drawing.markers("off the scale", hidden, x, y.clip(*inner), **style)


def savings(saved: int, run: int, has_pauses: bool) -> str:
    how = "Stopping and pausing have so far" if has_pauses else "Stopping early"
    return (
        f"{how} saved {saved:,} of {run + saved:,} steps ({saved / (run + saved):.0%})."
        if saved
        else ""
    )


def curves(view: View) -> Plot:
    title = "Learning curves"
    reported = [trial for trial in view.trials if trial.step]
    if not reported:
        return drawing.empty(title, "No trial has reported a step yet.")
    wanted = [t for t in reported[:-_MOST_CURVES] if t is view.best or t.state == State.RUNNING]
    trials = wanted[-_MOST_CURVES:] + reported[-_MOST_CURVES:]
    points = {trial.id: _points(trial) for trial in trials}
    unfinished = [t for t in trials if t.total and t.state in (State.RUNNING, *CUT_SHORT)]
    expected = {trial: found for trial in unfinished if (found := view.forecast(trial))}
    values = _value_axis(view, points, [view.sign * each.median for each in expected.values()])
    floor = 10 ** (values["range"][0] - 1) if values.get("type") == "log" else -np.inf
    data = []
    headings = []
    for name in _LINES:
        part = [t for t in trials if ("best" if t is view.best else view.status(t)) == name]
        if part:
            data += [_lines(name, part, points), _ends(name, part, points)]
        own = {trial: expected[trial] for trial in part if trial in expected}
        if own:
            headings += _forecasts(name, own, points, floor)
    data += headings
    last = max(max(trial.total or 0, int(points[trial.id][-1, 0])) for trial in trials)
    steps = drawing.trial_axis("step", last, range=drawing.padded(1, last, 0.02))
    has_pauses = any(trial.state == State.PAUSED for trial in view.trials)
    saved = savings(view.steps_saved, view.steps_run, has_pauses)
    caption = [*filter(None, [saved, view.early_agreement()])]
    if beyond := _beyond(trials, points, values):
        data.append(beyond)
        caption.append(drawing.off_the_scale(len(beyond["x"]), "Runs that end").strip())
    if any(trial.state == State.STOPPED for trial in trials):
        caption.append("A square marks where a run was stopped.")
    if any(trial.state == State.PAUSED for trial in trials):
        caption.append("An hourglass marks a pause.")
    if expected:
        caption.append("A diamond is a run's predicted end.")
    if len(trials) < len(reported):
        caption.append(f"These are the best and the latest {_MOST_CURVES} of {len(reported):,}.")
    text = " ".join(caption).strip() or "What each trial reported at each step."
    axes = drawing.layout(xaxis=steps, yaxis=values, showlegend=True, hoverdistance=6)
    return Plot(title, text, data, axes)
