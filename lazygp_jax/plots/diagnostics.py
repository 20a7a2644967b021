"""Plots of how well the model does, and of what it has learnt."""

from __future__ import annotations

import numpy as np

from lazygp_jax.core.state import OPEN, State
from lazygp_jax.plots import belief, drawing
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import NoModel, View

_MOST_BARS = 16
_PALETTE = ["#2563eb", "#d97706", "#059669", "#db2777", "#7c3aed", "#0891b2", "#65a30d", "#92400e"]
_GREYS = ["#111827", "#6b7280", "#b6bdc8"]
_DASHES = ["solid", "dash", "dot"]


def importances(view: View) -> dict[str, float]:
    """The summary's shares, the largest first. A parameter that was never active has 0."""
    from lazygp_jax.study.analysis.surface import Surface

    if "importances" not in view.memo:
        if not view.complete or len(view.evidence if view.is_objective else view.complete) < 2:
            raise NoModel("A model needs two complete trials.")
        shares = Surface(view.copy.record, view.metric).shares()
        found = {name: share.mean for name, share in shares.items()}
        view.memo["importances"] = found | {name: 0.0 for name in view.space if name not in found}
    return view.memo["importances"]


def importance(view: View) -> Plot:
    title = "Parameter importance" + f" for {view.metric}" * (len(view.metrics) > 1)
    try:
        ended = sum(trial.state not in OPEN for trial in view.trials)
        if ended == len(view.values) > 1 and np.ptp(view.values) == 0:
            raise NoModel("All results are equal, so no parameter has shown an effect.")
        shares = dict(list(importances(view).items())[:_MOST_BARS])
    except NoModel as why:
        return drawing.empty(title, str(why))
    places, labels = list(range(len(shares))), drawing.labels(list(shares), 20)
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": list(shares.values()),
        "y": places,
        "text": [f"{share:.1%}" for share in shares.values()],
        "textposition": "outside",
        "hovertext": [drawing.escaped(name) for name in shares],
        "hoverinfo": "text",
        "marker": {"color": drawing.BLUE},
        "width": min(0.65, 0.15 * len(shares)),
    }
    axes = drawing.layout(
        xaxis=drawing.axis("share of the variation", tickformat=".0%"),
        yaxis=drawing.axis(tickvals=places, ticktext=labels, showgrid=False, ticklabelstandoff=6),
    )
    axes["xaxis"]["range"] = [0, 1.25 * max(shares.values()) or 1]
    axes["xaxis"] |= {"tickvals": [0, 0.25, 0.5, 0.75, 1]} if max(shares.values()) > 0.8 else {}
    axes["yaxis"]["range"] = [len(shares) - 0.5, -0.5]
    caption = "How much each parameter moves the prediction over the whole space, alone or jointly."
    caption += " A conditional one is measured where it is active." * bool(view.space.conditions)
    if len(view.space) > _MOST_BARS:
        caption += f" These are the first {_MOST_BARS}."
    return Plot(title, caption + belief.failures(view, view.space), [bars], axes)


def predictions(view: View) -> Plot:
    title = "Predicted against observed" + f" {view.metric}" * (not view.goal.is_single)
    # A prediction is of a full run, so a stopped one's best step does not test it.
    trials = drawing.thinned(
        [t for t in view.complete if t.prediction and t.state == State.COMPLETE]
    )
    if not trials:
        return drawing.empty(title, "No trial has both a prediction and a result yet.")
    observed = view.values_of(trials)
    median, lower, upper = np.array([trial.prediction for trial in trials]).T
    inside = (lower <= observed) & (observed <= upper)
    both = np.concatenate([observed, median])
    ends = np.array([both.min(), both.max()])
    log = drawing.suits_log(both, view.sign)
    if not log:
        ends = np.sort(view.sign * np.minimum(view.sign * ends, view.worst_shown))
    span = {"range": drawing.padded(*(np.log10(ends) if log else ends).tolist())}
    lower = np.maximum(lower, ends[0] / 10) if log else lower
    diagonal = drawing.line("exact", ends, ends, color=drawing.MUTED, dash="dot", width=1)
    data = [diagonal | {"hoverinfo": "skip", "showlegend": False}]
    for name, part, colour in (
        ("within 95%", inside, drawing.BLUE),
        ("outside", ~inside, drawing.ORANGE),
    ):
        if chosen := [trial for trial, keep in zip(trials, part, strict=True) if keep]:
            points = drawing.markers(name, chosen, observed[part], median[part], color=colour)
            style = {"color": "rgba(102,112,133,0.25)", "thickness": 1}
            bars = drawing.interval(median[part], lower[part], upper[part], **style)
            data.append(points | {"error_y": bars | {"visible": len(trials) <= 500}})
    axes = drawing.layout(
        xaxis=drawing.value_axis("observed", both, view.sign) | span,
        yaxis=drawing.value_axis("predicted beforehand", both, view.sign) | span,
        showlegend=True,
    )
    caption = (
        f"{inside.sum()} of {len(trials)} results fell in the 95% interval given before they ran. "
        "The interval leaves out noise."
    )
    beyond = ((both < ends[0]) | (both > ends[1])).reshape(2, -1).any(axis=0)
    caption += drawing.off_the_scale(int(beyond.sum()))
    return Plot(title, caption, data, axes)


def _steps(name: str, x: list[int], y: list[float], **style: object) -> Spec:
    """The value that each refit set, held until the next; the last x is the present."""
    sizes = [6 if len(y) <= 60 else 3] * len(y) + [0]
    trace = drawing.line(name, x, [*y, y[-1]], shape="hv", width=1.5, **style)
    return trace | {
        "mode": "lines+markers",
        "marker": {"size": sizes, "opacity": 1, "line": {"width": 0}},
        "hovertemplate": "%{y:.3g} at %{x} results",
    }


def kernel_parameters(view: View) -> Plot:
    title, fits = "Kernel parameters", view.copy.record.fits
    if not fits:
        return drawing.empty(title, "The model has not chosen a trial yet, so no fit is recorded.")
    x = [*(fit.n for fit in fits), max(fits[-1].n, len(view.copy.record.history))]
    data, above, below = [], [], []
    labels = drawing.labels(list(view.space), 20)
    for i, (name, stretch) in enumerate(zip(view.space, view.space.stretch, strict=True)):
        above += (scales := [fit.lengthscale[name] / stretch for fit in fits])
        style = {"color": _PALETTE[i % len(_PALETTE)], "dash": _DASHES[i // len(_PALETTE) % 3]}
        data.append(_steps(labels[i], x, scales, **style))
    others = {"variance": "signal variance", "noise": "noise variance", "offset": "warp offset"}
    for (field, name), grey in zip(others.items(), _GREYS, strict=True):
        if all(values := [getattr(fit, field) for fit in fits]):
            below += values
            data.append(_steps(name, x, values, color=grey) | {"yaxis": "y2"})
    axes = drawing.layout(
        xaxis=drawing.trial_axis("results so far", x[-1], anchor="y2"),
        yaxis=drawing.axis("lengthscale", domain=[0.4, 1], **drawing.log_axis(above)),
        yaxis2=drawing.axis("others", domain=[0, 0.32], **drawing.log_axis(below or [1], 3)),
    )
    caption = "A dot marks each refit. Lengthscales are fractions of the range; short means wiggly."
    return Plot(title, caption, data, axes)
