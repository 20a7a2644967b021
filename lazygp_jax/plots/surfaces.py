"""The model along one parameter or two: through a point (a slice), or averaged (a marginal)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lazygp_jax.core.state import CUT_SHORT, State
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.plots import belief, drawing, grids, limits, marks, parameters
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.grids import Surface
from lazygp_jax.plots.view import NoModel, View
from lazygp_jax.space import spreading
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Categorical
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.analysis import predictor

LAYERS = {"median": "Prediction", "uncertainty": "Uncertainty", "acquisition": "Acquisition"}

_MOST_DOTS = 2000
_SAME = 0.01  # of an interval's width
_SCATTER = "rgba(37,99,235,0.08)"


def layers(settings: Settings) -> list[str]:
    return [each for each in LAYERS if each != "acquisition" or predictor.has_acquisition(settings)]


def _coordinates(view: View, name: str, trials: Sequence[Trial]) -> list[Any]:
    return parameters.positions(view.space[name], [trial.flat_params[name] for trial in trials])


def _shown(view: View, names: Sequence[str], state: str) -> list[Trial]:
    trials = view.complete
    if state != State.COMPLETE:  # one that has a value is among those above
        trials = [t for t in view.trials if t.state == state and t.value is None]
    return drawing.thinned(view.having(names, trials), _MOST_DOTS)


def _nearness(view: View, names: Sequence[str], anchor: Params | None) -> Any:
    """Opacities: a trial far from a slice, by the kernel's measure, says little about it."""
    if anchor is None:
        return 0.6
    space, trials = view.space, _shown(view, names, State.COMPLETE)
    apart = space.encode([trial.flat_params for trial in trials]) - space.encode([anchor])
    apart = np.where([axis.categorical for axis in space.axes], apart != 0, apart)
    known = belief.predictor(view).lengthscales
    apart = apart / np.array([known.get(name, 1) for name in space]) * space.stretch
    apart = np.where([name in space.context_names for name in space], apart != 0, apart)
    hidden = [name not in names for name in space]
    return np.round(0.15 + 0.8 * np.exp(-4 * (apart[:, hidden] ** 2).sum(1)), 2)


def _limit(view: View, prediction: Prediction[np.ndarray]) -> float:
    """The worst loss to show. An average across a cliff can lie wholly past the usual one."""
    losses = view.sign * view.values
    # Far from the results, a model can predict anything.
    usual = min(view.worst_shown, losses.max() + np.ptp(losses))
    in_sight = np.nanmin(view.sign * prediction.median) < usual
    return usual if in_sight else np.inf


def _value_range(view: View, name: str, surface: Surface) -> list[float]:
    """All of the good side. On the bad side a band, or a diverged trial, can run off the plot."""
    prediction = surface.prediction
    curves = view.sign * np.array(prediction)
    losses = view.sign * view.values_of(_shown(view, [name], State.COMPLETE))
    losses = losses if len(losses) else curves[0][~np.isnan(curves[0])]
    low = min(losses.min(), np.nanmin(curves) - surface.scatter)
    high = max(np.quantile(losses, 0.75), np.nanmax(curves[0]))
    high = min(
        max(losses.max(), np.nanmax(curves)), high + 0.5 * (high - low), _limit(view, prediction)
    )
    return sorted(view.sign * end for end in drawing.padded(float(low), float(high)))


def _model_traces(view: View, name: str, surface: Surface) -> list[Spec]:
    kind, (median, lower, upper) = view.space[name], surface.prediction
    x = parameters.positions(kind, surface.grids[0])
    middle = drawing.line("median", x, median, color=drawing.BLUE, width=2.5)
    middle |= {"hovertemplate": "median %{y:.5g}<extra></extra>"}
    below = {"yaxis": "y2", "hoverinfo": "skip"}
    scatter = surface.scatter
    if isinstance(kind, Categorical) or len(x) == 1:
        bars = drawing.interval(median, lower, upper, color="rgba(37,99,235,0.25)", thickness=22)
        dash = {"symbol": "line-ew", "size": 22, "line": {"color": drawing.BLUE, "width": 3}}
        wish = {"type": "bar", "name": "acquisition", "x": x, "y": surface.acquisition}
        wide = drawing.interval(median, lower - scatter, upper + scatter, color=_SCATTER)
        runs = drawing.line("single runs", x, median, width=0) | {"hoverinfo": "skip"}
        return [
            *(
                [runs | {"error_y": wide | {"thickness": 22}, "showlegend": False}]
                if scatter
                else []
            ),
            middle | {"mode": "markers", "marker": dash, "error_y": bars},
            wish | below | {"marker": {"color": drawing.GREEN, "opacity": 0.6}, "width": 0.25},
        ]
    wish = drawing.line("acquisition", x, surface.acquisition, color=drawing.GREEN, width=1.5)
    runs_band = drawing.band("single runs", x, lower - scatter, upper + scatter, _SCATTER)
    return [
        *(runs_band if scatter else []),
        *drawing.band("95%", x, lower, upper),
        middle,
        wish | below | {"fill": "tozeroy", "fillcolor": "rgba(5,150,105,0.15)"},
    ]


def _dot_style(trials: Sequence[Trial]) -> Spec:
    if all(trial.feasible for trial in trials):
        return {"color": drawing.INK}
    return {
        "color": [drawing.INK if trial.feasible else drawing.RED for trial in trials],
        "symbol": ["circle" if trial.feasible else "circle-open" for trial in trials],
    }


def _along_one(view: View, name: str, surface: Surface | None, opacity: Any) -> tuple:
    trials = _shown(view, [name], State.COMPLETE)
    x, y = _coordinates(view, name, trials), view.values_of(trials).tolist()
    data = _model_traces(view, name, surface) if surface else []
    has_acquisition = bool(surface) and belief.has_acquisition(view)
    data = [trace for trace in data if has_acquisition or trace["name"] != "acquisition"]
    dots = drawing.markers("trials", trials, x, y, opacity=opacity, **_dot_style(trials))
    data.append(dots | {"showlegend": False})
    others = {s: part for s in (*CUT_SHORT, State.FAILED) if (part := _shown(view, [name], s))}
    for state, part in others.items():
        x, y = _coordinates(view, name, part), [1.1 if has_acquisition else 0.6] * len(part)
        style = {"color": drawing.STATE_COLOURS[state], "symbol": drawing.SYMBOLS[state], "size": 6}
        data.append(drawing.markers(state, part, x, y, **style) | {"yaxis": "y2"})
    data += marks.recorded(view, name)
    has_strip = has_acquisition or bool(others)
    values = {"range": _value_range(view, name, surface)} if surface else {}
    axes = drawing.layout(
        xaxis=parameters.axis(name, view.space[name]) | {"anchor": "y2" if has_strip else "y"},
        yaxis=drawing.axis(drawing.label(view.metric), domain=[0.22 * has_strip, 1], **values),
        yaxis2={"domain": [0, 0.19], "range": [0, 1.3], "visible": False, "fixedrange": True},
    )
    axes["shapes"] = limits.lines(view, "y") + marks.lines(view, name)
    axes["legend"]["y"] = 1.06
    for place in belief.failing_places(view).get(name, ()):
        axes["xaxis"]["ticktext"][place] += "<br>(fails)"
    if not (trials or surface):
        axes["yaxis"]["visible"], axes["yaxis2"]["domain"] = False, [0, 1]
    return data, axes


def _field(view: View, names: Sequence[str], surface: Surface, show: str) -> Spec:
    median, lower, upper = surface.prediction
    z = {"median": median, "uncertainty": upper - lower, "acquisition": surface.acquisition}[show]
    scales = {"uncertainty": "#7c3aed", "acquisition": drawing.GREEN}
    colours = [[0, "#f8fafc"], [1, scales[show]]] if show in scales else None
    x, y = (
        parameters.positions(view.space[n], g) for n, g in zip(names, surface.grids, strict=True)
    )
    coloured = z
    if show == "median":
        coloured = view.sign * np.minimum(view.sign * z, _limit(view, surface.prediction))
    elif show == "uncertainty":
        widest = _limit(view, surface.prediction) - np.nanmin(view.sign * median)
        coloured = np.minimum(z, widest) if np.nanmin(z) < widest else z
    field = {
        "type": "heatmap",
        "name": show,
        "x": x,
        "y": y,
        "z": z.T,
        "colorscale": colours or drawing.colour_scale(coloured, view.sign),
        "zmin": np.nanmin(coloured),
        "zmax": np.nanmax(coloured),
        "colorbar": {"thickness": 10, "outlinewidth": 0, "exponentformat": "e", "xpad": 4},
        "hovertemplate": f"{show} %{{z:.5g}}<extra></extra>",
    }
    if min(len(x), len(y)) > 12 and not any(isinstance(view.space[n], Categorical) for n in names):
        lines = {"color": "rgba(255,255,255,0.35)", "width": 0.5}
        return field | {"type": "contour", "contours": {"coloring": "heatmap"}, "line": lines}
    return field


def _along_two(view: View, names: Sequence[str], field: Spec | None, opacity: Any) -> tuple:
    def marked(name: str, trials: Sequence[Trial], **style: Any) -> list[Spec]:
        trials = view.having(names, trials)
        x, y = (_coordinates(view, each, trials) for each in names)
        outline = {"line": {"color": "white", "width": 1}}
        return [drawing.markers(name, trials, x, y, **outline, **style)] if trials else []

    complete, failed = (_shown(view, names, s) for s in (State.COMPLETE, State.FAILED))
    data = [field] if field else []
    for state in CUT_SHORT:
        style = {"color": drawing.STATE_COLOURS[state], "symbol": drawing.SYMBOLS[state]}
        data += marked(state, _shown(view, names, state), **style)
    data += marked("trials", complete, opacity=opacity, **_dot_style(complete))
    data += marked(State.FAILED, failed, color=drawing.RED, symbol="x", size=9)
    data += marks.points(view, names)
    if not view.goal.is_single:
        front = drawing.thinned(view.front)
        data += marked("front", front, color=drawing.INK, symbol="star", size=11)
    if chosen := view.chosen:
        data += marked(
            f"trial {chosen.id}", [chosen], color=drawing.ORANGE, symbol="diamond", size=13
        )
    x, y = (parameters.axis(name, view.space[name]) | {"showgrid": not field} for name in names)
    return data, drawing.layout(xaxis=x, yaxis=y, showlegend=True)


def _check(view: View, names: Sequence[str], show: str) -> None:
    for name in names:
        if not isinstance(name, str) or name not in view.space:
            raise ValueError(f"Unknown parameter {name!r}; the space has {list(view.space)}.")
    if len(set(names)) < len(names):
        raise ValueError(f"x and y are both {names[0]!r}; choose two different parameters.")
    if show not in LAYERS:
        raise ValueError(f"show must be one of {list(LAYERS)}, not {show!r}.")


def _on_the_past(view: View) -> str:
    """What a caption adds about the model that chose the trial gone back to."""
    chosen = view.chosen
    if not (chosen and belief.is_as_searched(view)):
        return ""
    said = " This is its method's own model." * bool(view.space.compared)
    if any(trial.state == State.FAILED for trial in view.trials):
        said += " The search may take a failure for a poor result."
    if chosen.prediction:
        shown = np.ravel(belief.predict(view, view.space.encode([chosen.flat_params])))
        width = chosen.prediction.upper - chosen.prediction.lower
        if not np.allclose(shown, chosen.prediction, rtol=0, atol=_SAME * width):
            said += " The orange bar is another model's, such as a trust region's or a batch's."
    return said


def _plot(view: View, names: list[str], anchor: Params | None, show: str, how: str) -> Plot:
    title = names[0] if len(names) == 1 else f"{LAYERS[show]}: {names[0]} and {names[1]}"
    if not view.trials:
        return drawing.empty(title, "There are no trials yet.")
    if not all(spreading.required(view.space, names).values()):
        why = "cannot be active together" if len(names) > 1 else "can no longer be active"
        return drawing.empty(title, f"{' and '.join(names)} {why}.")
    if not (view.having(names, view.trials) or anchor):
        return drawing.empty(title, f"No trial has had {' and '.join(names)} active yet.")
    if show == "acquisition" and len(names) > 1 and not view.is_objective:
        return drawing.empty(title, f"The search does not tune {view.metric}.")
    if show == "acquisition" and len(names) > 1 and not belief.has_acquisition(view):
        return drawing.empty(title, "This study's search has no one acquisition function.")
    caption = how if len(view.space) > len(names) else ""
    try:
        if anchor == {}:
            belief.predictor(view)
            raise NoModel(f"No finished trial has had {' and '.join(names)} active yet.")
        key = (*names, anchor and view.space.key(anchor))
        if key not in view.memo:
            view.memo[key] = grids.surface(view, names, anchor)
        surface, opacity = view.memo[key], _nearness(view, names, anchor)
    except NoModel as why:
        surface, opacity, caption = None, 0.8, f"{why} Only the trials are shown."
    caption += belief.failures(view, names) if surface else ""
    if any(view.space[name].when for name in names):
        caption = f"Only where {'it is' if len(names) == 1 else 'both are'} active. {caption}"
    if len(names) == 1:
        [name] = names
        low, high = _value_range(view, name, surface) if surface else (-np.inf, np.inf)
        values = view.values_of(_shown(view, names, State.COMPLETE))
        caption += _on_the_past(view) if surface else ""
        beyond = int(((values < low) | (values > high)).sum())
        caption += drawing.off_the_scale(beyond, "Worse trials" if view.is_objective else "Trials")
        return Plot(title, caption.strip(), *_along_one(view, name, surface, opacity))
    if surface:
        meanings = {
            "median": f"The median; yellow is {'better' if view.is_objective else 'lower'}.",
            "uncertainty": "The width of the 95% interval.",
            "acquisition": "Where the search wants to look.",
        }
        caption = f"{meanings[show]} {caption}"
    field = _field(view, names, surface, show) if surface else None
    return Plot(title, caption.strip(), *_along_two(view, names, field, opacity))


def slice(
    view: View,
    x: str,
    y: str | None = None,
    show: str = "median",
    through: Params | None = None,
) -> Plot:
    _check(view, names := [x] if y is None else [x, y], show)
    space = view.space
    given = space.accept({} if through is None else through, outside=True, partial=True)
    if idle := [name for name in names if name in space.tree.ruled_out(given)]:
        raise ValueError(f"{idle[0]!r} is not active with {given}; choose other values in through.")
    candidates = (trial for trial in [view.chosen, *view.evidence] if trial)
    pivot = next((trial for trial in candidates if trial.flat_params.keys() >= set(names)), None)
    which = ""
    if pivot and pivot is not view.chosen and pivot.state == State.COMPLETE:
        by = view.metric if view.is_objective else view.goal.objectives[0]
        which = ", the best" + f" in {by}" * (not view.goal.is_single or by != view.metric)
        which += " that had it" * (pivot is not view.ranked[0])
    how = f"Others as {'given, or else as ' * bool(given)}in trial {pivot and pivot.id}{which}."
    return _plot(view, names, pivot.flat_params | given if pivot else {}, show, how)


def marginal(view: View, x: str, y: str | None = None, show: str = "median") -> Plot:
    _check(view, names := [x] if y is None else [x, y], show)
    return _plot(view, names, None, show, "Averaged over the other parameters.")
