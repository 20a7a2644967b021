"""For a study with a `Scale`: a parameter's effect at each size, and where its optimum goes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lazygp_jax.core.trial import short
from lazygp_jax.plots import drawing, parameters
from lazygp_jax.plots.drawing import Plot, Spec
from lazygp_jax.plots.view import View
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Float, Int
from lazygp_jax.study.analysis import scaling as analysis

if TYPE_CHECKING:
    from lazygp_jax.search.scales.belief import Belief

_COLOURS = ["#93c5fd", "#3b82f6", "#1e3a8a", "#0f766e", "#65a30d", "#7c3aed", "#be185d"]
_POINTS = 60  # along the parameter
_POINTS_OF_THE_BAND = 30
_LEFT = [0, 0.42]
_RIGHT = [0.58, 1]


def plotted(space: Space) -> list[str]:
    """The parameters whose optimum can move."""
    numbers = [name for name, kind in space.items() if isinstance(kind, Float | Int)]
    return numbers if space.scales and not space.compared else []


def _losses_at(view: View, found: Belief, name: str, size: int, colour: str) -> list[Spec]:
    """The runs of one size, and the model through that size's best params."""
    sizes = found.sizes_run[size]
    space = view.space
    label = drawing.label(analysis.spelt(sizes), 60)
    runs = [trial for trial in view.complete if sizes.items() <= trial.flat_params.items()]
    runs = drawing.thinned(view.having([name], runs))
    x = parameters.positions(space[name], [trial.flat_params[name] for trial in runs])
    y = view.values_of(runs).tolist()
    dots = drawing.markers(label, runs, x, y, color=colour, opacity=0.6)
    points = np.tile(found.optimum_of_a_run_size(size), (_POINTS, 1))
    points[:, list(space).index(name)] = np.linspace(0, 1, _POINTS)
    values = parameters.positions(space[name], [space.nearest(point)[name] for point in points])
    medians = view.sign * found.loss_quantiles(points)[:, 1]
    curve = drawing.line(label, values, medians, color=colour, width=2) | {"hoverinfo": "skip"}
    return [curve | {"legendgroup": label}, dots | {"legendgroup": label, "showlegend": False}]


def _loss_range(view: View, found: Belief) -> list[float]:
    losses = view.sign * view.values
    low = min(losses.min(), found.levels[:, 1].min())
    levels = found.levels[:, 1]
    high = max(np.quantile(losses, drawing.SHARE_SHOWN), levels.max() + np.ptp(levels) / 2)
    return sorted(view.sign * end for end in drawing.padded(float(low), float(high)))


def _path(found: Belief, name: str, scale: str, advice: Params) -> list[Spec]:
    """The power law with its band, each size's optimum, and the advice."""
    ladder = found.ladder
    space = ladder.space
    column = list(space).index(name)
    ends = found.evidence.sizes[0], ladder.log_sizes(ladder.target)
    s = np.linspace(*ends, _POINTS_OF_THE_BAND)
    x = [ladder.sizes_at(each)[scale] for each in s]
    kind = space[name]
    quantiles = space.number_at(column, found.path(ladder.tuned.index(name), s).T)
    lower, median, upper = (parameters.positions(kind, values) for values in quantiles)
    optima = map(found.optimum_of_a_run_size, range(len(found.sizes_run)))
    colours = [_COLOURS[i % len(_COLOURS)] for i in range(len(found.sizes_run))]
    edge: Spec = {"hoverinfo": "skip", "showlegend": False}

    def points(label: str, at: list[Params], **marker: object) -> Spec:
        at = [params for params in at if name in params]
        return {
            "type": "scatter",
            "mode": "markers",
            "name": label,
            "x": [params[scale] for params in at],
            "y": parameters.positions(kind, [params[name] for params in at]),
            "hovertext": [f"{short(params[scale])}: {short(params[name])}" for params in at],
            "hoverinfo": "text",
            "marker": marker,
        }

    bests = [space.nearest(x) | sizes for x, sizes in zip(optima, found.sizes_run, strict=True)]
    traces = [
        *drawing.band("95%", x, lower, upper, showlegend=False),
        drawing.line("median", x, median, color=drawing.BLUE, dash="dash") | edge,
        points("best", bests, color=colours, size=10) | {"showlegend": False},
        points("recommended", [advice], color=drawing.ORANGE, symbol="star", size=15),
    ]
    return [trace | {"xaxis": "x2", "yaxis": "y2"} for trace in traces]


def _checked(space: Space, name: str | None) -> str:
    if not space.scales:
        raise ValueError(analysis.NO_SIZES)
    if space.compared:
        raise ValueError(
            "Each method has its own optimum. See plots.budgets and plots.sensitivity."
        )
    refusal = "Only a Float or an Int can move with size; the space has {}."
    return parameters.one_of(plotted(space), name, refusal)


def _caption(view: View, name: str) -> str:
    measure = analysis.measure(view.space[name])
    laws = [
        f"Its {measure} in {scale} is {median:+.2g} (95%: {lower:+.2g} to {upper:+.2g})."
        for scale, (median, lower, upper) in analysis.exponents(view.copy.record)[name].items()
    ]
    return " ".join(["Left: each size, with the others at their best. Right: the optimum.", *laws])


@float_errors.as_usual()
@blas.one_thread()
def scaling(view: View, name: str | None = None) -> Plot:
    space = view.space
    name = _checked(space, name)
    title = f"How the best {name} moves with size"
    if not view.answer:
        return drawing.empty(title, "No trial is complete yet.")
    found = analysis.belief(view.copy.record)
    data = []
    for size in range(len(found.sizes_run)):
        data += _losses_at(view, found, name, size, _COLOURS[size % len(_COLOURS)])
    # With several scales, the path is a straight line to the target, shown along its longest side.
    reach = found.ladder.log_sizes(found.ladder.target) - found.evidence.sizes[0]
    scale = list(space.scales)[int(abs(reach).argmax())]
    data += _path(found, name, scale, view.answer.flat_params)
    sizes = sorted({each[scale] for each in (*found.sizes_run, found.ladder.target)})
    ticks = {"type": "log", "tickvals": sizes, "ticktext": [short(size) for size in sizes]}
    of_the_parameter = parameters.axis(name, space[name])
    layout = drawing.layout(
        xaxis=of_the_parameter | {"domain": _LEFT},
        yaxis=drawing.axis(drawing.label(view.metric), range=_loss_range(view, found)),
        xaxis2=drawing.axis(drawing.label(scale), domain=_RIGHT, anchor="y2", **ticks),
        yaxis2=parameters.axis(name, space[name]) | {"anchor": "x2"},
    )
    return Plot(title, _caption(view, name), data, layout)
