"""Plots of how well the model does, and of what it has learnt."""

from __future__ import annotations

import numpy as np

from lazygp_jax.core.history import KernelFit
from lazygp_jax.core.state import OPEN
from lazygp_jax.plots import belief, drawing
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import NoModel, View
from lazygp_jax.storage import arms
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import predictor

_MOST_BARS = 16
_GREYS = ["#111827", "#6b7280", "#b6bdc8"]
_OTHERS = {"variance": "signal variance", "noise": "noise variance", "offset": "warp offset"}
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
    largest = max(shares.values())
    along = drawing.axis("share of the variation", tickformat=".0%", range=[0, 1.25 * largest or 1])
    along |= {"tickvals": [0, 0.25, 0.5, 0.75, 1]} if largest > 0.8 else {}
    caption = "How much each parameter moves the prediction over the whole space, alone or jointly."
    caption += " A conditional one is measured where it is active." * bool(view.space.conditions)
    if len(view.space) > _MOST_BARS:
        caption += f" These are the first {_MOST_BARS}."
    caption += belief.failures(view, view.space)
    return Plot(title, caption, *drawing.bars(shares, ".1%", along))


def trust(view: View) -> Plot:
    title = "Trust in the earlier studies"
    if not view.settings.problem.earlier:
        return drawing.empty(title, "The study's prior holds no earlier study.")
    copy = view.copy
    trusts = predictor.prior_trust(copy.settings, copy.search, copy.record.history)
    if not trusts:
        return drawing.empty(title, "This study's method of search does not use them.")
    along = drawing.axis("trust", range=[-1.25, 1.25], tickvals=[-1, -0.5, 0, 0.5, 1])
    caption = (
        "How well each has predicted this study: near 1 if it is related, near 0 if it is not, "
        "and below 0 if its best params are poor here."
    )
    return Plot(title, caption, *drawing.bars(trusts, ".2f", along))


def _of_an_objective(view: View) -> View:
    """The search models no other metric, so the first objective stands in for one."""
    return view if view.is_objective else view.of(view.goal.objectives[0])


def predictions(view: View) -> Plot:
    view = _of_an_objective(view)
    title = "Predicted against observed" + f" {view.metric}" * (len(view.metrics) > 1)
    expected = belief.beforehand(view)
    trials = drawing.thinned(list(expected))
    if not trials:
        return drawing.empty(title, "No trial that the model chose has a result yet.")
    observed = view.values_of(trials)
    median, lower, upper = np.array([expected[trial] for trial in trials]).T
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
    if belief.is_replayed(view) and len(trials) == belief.MOST_REPLAYED:
        caption += " These are the latest."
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


def _fits(record: Record, output: int) -> list[KernelFit]:
    return [fit.of_outputs()[output] for fit in record.fits if output <= len(fit.others)]


def _refits(record: Record, fits: list[KernelFit]) -> list[int]:
    return [*(fit.n for fit in fits), max(fits[-1].n, len(record.history))]


def kernel_parameters(view: View) -> Plot:
    view = _of_an_objective(view)
    title = "Kernel parameters" + f" for {view.metric}" * (len(view.metrics) > 1)
    output = view.goal.objectives.index(view.metric)
    context = set(view.space.context_names)
    lengthscales = {}
    others: list[Spec] = []
    for record in arms.or_the_whole(view.copy.record):
        fits = _fits(record, output)
        if not fits:
            continue
        whose = f"{record.name}: " if isinstance(record, arms.Arm) else ""
        x = _refits(record, fits)
        for name, stretch in zip(record.space, record.space.stretch, strict=True):
            if name not in context:
                lengthscales[whose + name] = x, [fit.lengthscale[name] / stretch for fit in fits]
        for (field, name), grey in zip(_OTHERS.items(), _GREYS, strict=True):
            values = [getattr(fit, field) for fit in fits]
            if all(values):
                is_first = all(trace["name"] != name for trace in others)
                style = {"yaxis": "y2", "legendgroup": name, "showlegend": is_first}
                others.append(_steps(name, x, values, color=grey) | style)
    if not lengthscales:
        return drawing.empty(title, "The model has not chosen a trial yet, so no fit is recorded.")
    data = []
    labels = drawing.labels(list(lengthscales), 20)
    for i, (x, scales) in enumerate(lengthscales.values()):
        dash = _DASHES[i // len(drawing.PALETTE) % len(_DASHES)]
        data.append(_steps(labels[i], x, scales, color=drawing.colour(i), dash=dash))
    above = [value for trace in data for value in trace["y"]]
    below = [value for trace in others for value in trace["y"]]
    last = max(trace["x"][-1] for trace in data)
    results = "the method's results so far" if view.space.compared else "results so far"
    axes = drawing.layout(
        xaxis=drawing.trial_axis(results, last, anchor="y2"),
        yaxis=drawing.axis("lengthscale", domain=[0.4, 1], **drawing.log_axis(above)),
        yaxis2=drawing.axis("others", domain=[0, 0.32], **drawing.log_axis(below or [1], 3)),
    )
    caption = "A dot marks each refit. Lengthscales are fractions of the range; short means wiggly."
    caption += " Each method has its own." * bool(view.space.compared)
    return Plot(title, caption, data + others, axes)
