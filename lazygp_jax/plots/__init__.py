"""A study's plots, as Plotly figures. They show inline in Jupyter and Colab.

Each takes `at`, a trial's id, to show the study as it stood when that trial was chosen. Those that
take `metric` show the first objective unless it names another of the study's metrics.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from lazygp_jax import extras
from lazygp_jax.plots import (
    comparison,
    diagnostics,
    drawing,
    fronts,
    learning,
    methods,
    parallel,
    progress,
    sizes,
    surfaces,
)
from lazygp_jax.plots.view import View
from lazygp_jax.space.encoding import Params
from lazygp_jax.study.study import Study

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

__all__ = [
    "budgets",
    "compare",
    "convergence",
    "curves",
    "front",
    "hypervolume",
    "importance",
    "importances",
    "kernel_parameters",
    "marginal",
    "parallel_coordinates",
    "predictions",
    "scaling",
    "sensitivity",
    "slice",
    "standings",
    "trust",
    "wall_clock",
]


def _view(study: Study, at: int | None) -> View:
    if not isinstance(study, Study):
        raise ValueError(f"Plots take a Study, not {study!r}; open one with Study.load(path).")
    return View(study, at)


def _figure(plot: drawing.Plot) -> Figure:
    extras.require("plots", "plotly")
    from plotly.graph_objects import Figure

    caption = "<br>".join(map(drawing.escaped, textwrap.wrap(plot.caption, 100)))
    title = {"text": drawing.escaped(plot.title), "subtitle": {"text": caption}}
    heading = {
        "title": title | {"x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 24}},
        "margin": plot.layout["margin"] | {"t": plot.layout["margin"]["t"] + 75},
        "height": 480 if plot.data else 160,
        "template": {},
    }
    return Figure(plot.data, plot.layout | heading)


def compare(studies: Mapping[str, Study] | Iterable[Study], by: str = "trials") -> Figure:
    """The best result so far of several studies, against their "trials", "steps" or "time"."""
    if not isinstance(studies, Mapping):
        listed = list(studies) if isinstance(studies, Iterable) else [studies]
        names = [getattr(getattr(each, "directory", None), "name", "study") for each in listed]
        studies = {
            name + f" {i}" * (names.count(name) > 1): each
            for i, (name, each) in enumerate(zip(names, listed, strict=True), 1)
        }
    return _figure(comparison.compare({str(k): _view(v, None) for k, v in studies.items()}, by))


def convergence(study: Study, *, metric: str | None = None, at: int | None = None) -> Figure:
    """Each result, and the best feasible one so far."""
    return _figure(progress.convergence(_view(study, at).of(metric)))


def curves(study: Study, *, at: int | None = None) -> Figure:
    """The learning curves, with stops and pauses marked, predicted ends and the steps saved."""
    return _figure(learning.curves(_view(study, at)))


def front(
    study: Study, x: str | None = None, y: str | None = None, *, at: int | None = None
) -> Figure:
    """Two metrics against each other, with the Pareto front and infeasible trials marked."""
    return _figure(fronts.front(_view(study, at), x, y))


def hypervolume(study: Study, *, at: int | None = None) -> Figure:
    """The volume that the front dominates, trial by trial."""
    return _figure(fronts.hypervolume(_view(study, at)))


def slice(
    study: Study,
    x: str,
    y: str | None = None,
    *,
    through: Params | None = None,
    show: str = "median",
    metric: str | None = None,
    at: int | None = None,
) -> Figure:
    """The model along one parameter or two, with the others as in the best trial, or in `at`.

    Args:
        through: other values for any of the parameters that are held.
        show: for two parameters: "median", "uncertainty" or "acquisition". One shows all three.
    """
    return _figure(surfaces.slice(_view(study, at).of(metric), x, y, show, through))


def marginal(
    study: Study,
    x: str,
    y: str | None = None,
    *,
    show: str = "median",
    metric: str | None = None,
    at: int | None = None,
) -> Figure:
    """As `slice`, but averaged over the other parameters."""
    return _figure(surfaces.marginal(_view(study, at).of(metric), x, y, show))


def scaling(study: Study, x: str | None = None, *, at: int | None = None) -> Figure:
    """With a `Scale`: the result against a parameter at each size, and its optimum against the
    size, out to the target. By default, the parameter is the first that is a number."""
    return _figure(sizes.scaling(_view(study, at), x))


def standings(study: Study, *, at: int | None = None) -> Figure:
    """With `compare`: each method's figure, with its interval."""
    return _figure(methods.standings(_view(study, at)))


def budgets(study: Study, *, at: int | None = None) -> Figure:
    """With `compare`: each method's best result against its tuning budget, or against the size."""
    return _figure(methods.budgets(_view(study, at)))


def sensitivity(study: Study, x: str | None = None, *, at: int | None = None) -> Figure:
    """With `compare`: each method's result against a parameter, by default the first."""
    return _figure(methods.sensitivity(_view(study, at), x))


def importances(
    study: Study, *, metric: str | None = None, at: int | None = None
) -> dict[str, float]:
    """Each parameter's share in the variation of the prediction, largest first."""
    return diagnostics.importances(_view(study, at).of(metric))


def importance(study: Study, *, metric: str | None = None, at: int | None = None) -> Figure:
    """`importances` as bars."""
    return _figure(diagnostics.importance(_view(study, at).of(metric)))


def kernel_parameters(study: Study, *, metric: str | None = None, at: int | None = None) -> Figure:
    """The lengthscales, variances and warp at each refit."""
    return _figure(diagnostics.kernel_parameters(_view(study, at).of(metric)))


def predictions(study: Study, *, metric: str | None = None, at: int | None = None) -> Figure:
    """What the model expected of each trial that it chose, against the result."""
    return _figure(diagnostics.predictions(_view(study, at).of(metric)))


def trust(study: Study, *, at: int | None = None) -> Figure:
    """With earlier studies in the prior: `study.prior_trust()` as bars."""
    return _figure(diagnostics.trust(_view(study, at)))


def parallel_coordinates(study: Study, *, at: int | None = None) -> Figure:
    """A line for each result, across its parameters and its value."""
    return _figure(parallel.parallel_coordinates(_view(study, at)))


def wall_clock(study: Study, *, at: int | None = None) -> Figure:
    """When each trial waited and ran."""
    return _figure(progress.wall_clock(_view(study, at)))
