"""The trade-off between metrics, and how much of it has been found."""

from __future__ import annotations

import itertools

import numpy as np

from lazygp_jax import extras
from lazygp_jax.core.goal import Goal
from lazygp_jax.core.trial import Trial
from lazygp_jax.plots import drawing, limits
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View

_MOST_MEASURED = 200  # moments at which the hypervolume is worked out
_MOST_EXACT = 4  # objectives; beyond this the exact volume can take minutes
_MARGIN = 0.1


def pairs(goal: Goal) -> list[tuple[str, str]]:
    """The pairs of metrics that a study trades against each other."""
    first, *others = objectives = goal.objectives
    limited = [(name, first) for name in goal.limited if name not in objectives]
    if len(objectives) <= 3:
        return [*itertools.combinations(objectives, 2), *limited]
    return [*((first, other) for other in others), *limited]


def _axis(view: View) -> Spec:
    better = f" ({'lower' if view.sign > 0 else 'higher'} is better)" * view.is_objective
    axis = drawing.value_axis(drawing.label(view.metric) + better, view.values, view.sign)
    if len(view.values) and axis.get("type") != "log" and np.isfinite(view.worst_shown):
        front = view.sign * view.values_of(view.front)
        ends = [(view.sign * view.values).min(), np.nanmax(np.append(front, view.worst_shown))]
        axis["range"] = drawing.padded(*sorted(view.sign * float(end) for end in ends))
    return axis


def _thresholds(views: list[View]) -> list[Spec]:
    given = [view.goal.thresholds.get(view.metric) for view in views]
    placed = zip("xy", given, strict=True)
    return [
        drawing.rule(along, value, drawing.MUTED) for along, value in placed if value is not None
    ]


def _n_beyond(views: list[View], axes: list[Spec], trials: list[Trial]) -> int:
    beyond = np.zeros(len(trials), bool)
    for view, axis in zip(views, axes, strict=True):
        low, high = axis.get("range", (-np.inf, np.inf))
        beyond |= ((values := view.values_of(trials)) < low) | (values > high)
    return int(beyond.sum())


def front(view: View, x: str | None = None, y: str | None = None) -> Plot:
    title = "Pareto front" if len(view.goal.objectives) > 1 else "Trade-off"
    usual = [*itertools.chain(*pairs(view.goal)), *view.metrics]
    x = x or next((name for name in usual if name != y), None)
    y = y or next((name for name in usual if name != x), None)
    if x is None or y is None:
        return drawing.empty(title, "This needs two metrics, and the study has one.")
    if not {x, y} <= {*view.goal.objectives}:
        title = "Trade-off"
    if x == y:
        raise ValueError(f"x and y are both {x!r}; choose two different metrics.")
    views = [view.of(x), view.of(y)]
    both = set(views[1].complete)
    if not (trials := [trial for trial in views[0].complete if trial in both]):
        return drawing.empty(title, "No trial has a result yet.")
    chosen, best = set(view.front), "best" if view.goal.is_single else "front"
    rest = "feasible" if view.goal.is_single else "dominated"
    groups = {
        "infeasible": [trial for trial in trials if not trial.feasible],
        rest: [trial for trial in trials if trial.feasible and trial not in chosen],
        best: [trial for trial in view.front if trial in both],
    }
    styles: list[Spec] = [
        drawing.INFEASIBLE,
        {"color": "#94a3b8"},
        {"color": drawing.ORANGE, "size": 9},
    ]
    data = []
    for (name, part), style in zip(groups.items(), styles, strict=True):
        if part := drawing.thinned(part):
            data.append(drawing.markers(name, part, *(v.values_of(part) for v in views), **style))
    if groups[best] and {x, y} == set(view.goal.objectives):
        shape = "hv" if x == view.goal.objectives[0] else "vh"
        edge = drawing.line("edge", data[-1]["x"], data[-1]["y"], color=drawing.ORANGE, width=1.5)
        edge["line"]["shape"] = shape
        data.insert(0, edge | {"hoverinfo": "skip", "showlegend": False})
    caption = f"No feasible trial beats these {len(view.front):,} in every objective."
    if view.goal.is_single or not view.front:
        feasible = len(trials) - len(groups["infeasible"])
        caption = f"{feasible:,} of {len(trials):,} results meet the constraints."
        caption = caption if view.settings.constraints else "Each result."
    if shapes := _thresholds(views):
        caption += " Dashed grey lines are the thresholds."
    if bounds := limits.lines(views[0], "x") + limits.lines(views[1], "y"):
        caption += " A dashed red line is a constraint's limit."
    caption += drawing.sampled(max(map(len, groups.values())))
    axes = drawing.layout(xaxis=_axis(views[0]), yaxis=_axis(views[1]), showlegend=True)
    caption += drawing.off_the_scale(_n_beyond(views, [axes["xaxis"], axes["yaxis"]], trials))
    return Plot(title, caption, data, axes | {"shapes": shapes + bounds})


def _reference(view: View, losses: np.ndarray) -> np.ndarray:
    """An objective's threshold, or else a little beyond the worst value on the front."""
    front = np.array([view.goal.losses(trial.metrics) for trial in view.front])
    spans = [np.ptp(front, axis=0), np.median(losses, axis=0) - front.min(0), np.abs(front[0])]
    span = np.select([each > 0 for each in spans], spans, 1.0)
    given = np.array(view.goal.losses(view.goal.thresholds))
    return np.where(np.isnan(given), front.max(0) + _MARGIN * span, given)


def _volumes(losses: np.ndarray, reference: np.ndarray, counts: np.ndarray) -> list[float]:
    """Of the first `counts` rows."""
    extras.require("plots", "moocore")
    import moocore

    # In a unit box, objectives of any scale are measured with the same precision.
    span = np.where(reference > losses.min(0), reference - losses.min(0), 1)
    scaled, origin = (losses - reference) / span, np.zeros(len(reference))
    measure = moocore.hypervolume
    if len(reference) > _MOST_EXACT:
        measure = lambda points, ref: moocore.hv_approx(points, ref, nsamples=5000)  # noqa: E731
    volumes, kept = [0.0], scaled[:0]
    for start, stop in itertools.pairwise([0, *counts]):
        new = scaled[start:stop][(scaled[start:stop] < 0).all(axis=1)]
        before, kept = kept, moocore.filter_dominated(np.vstack([kept, new])) if len(new) else kept
        is_same = np.array_equal(before, kept)
        volumes.append(volumes[-1] if is_same else float(measure(kept, ref=origin) * span.prod()))
    return volumes[1:]


def hypervolume(view: View) -> Plot:
    title, goal = "Hypervolume", view.goal
    if goal.is_single:
        return drawing.empty(title, "This needs several objectives.")
    trials = [trial for trial in view.trials if trial.feasible]
    if not (trials and view.front):
        return drawing.empty(title, "No feasible trial has a result yet.")
    losses = np.column_stack([view.of(name).values_of(trials) for name in goal.objectives])
    losses *= goal.signs
    reference = _reference(view, losses)
    counts = np.unique(np.linspace(1, len(trials), _MOST_MEASURED).round().astype(int))
    volumes, last = _volumes(losses, reference, counts), view.trials[-1].id
    x = [*(trials[count - 1].id for count in counts), last]
    line = drawing.line("hypervolume", x, [*volumes, volumes[-1]], color=drawing.BLUE, shape="hv")
    axes = drawing.layout(
        xaxis=drawing.trial_axis("trial", last),
        yaxis=drawing.axis("hypervolume", rangemode="tozero"),
    )
    corner = zip(goal.objectives, goal.signs * reference, strict=True)
    caption = "How much the front dominates, measured from "
    caption += f"{', '.join(f'{name} = {value:.4g}' for name, value in corner)}. More is better."
    caption += " It is estimated by sampling." * (len(reference) > _MOST_EXACT)
    return Plot(title, caption, [line | {"hovertemplate": "%{y:.5g}<extra></extra>"}], axes)
