"""HOAG, Figs. 2 and 3: suboptimality against time, by tolerance sequence and by method."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, band, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.harness.usage import check_choices
from experiments.papers.hoag.arms import LABELS, RIVALS, SCHEDULES, run_arm
from experiments.tasks import bilevel as hoag_tasks

_RESOLUTION = 1e-6  # of the judge's losses, relative
_NEAR_THE_LEAST = 1.02  # on the third split
_CONTENDERS = ("exponential", "default")
_CHECKED = (
    "Hypergradients agree with closed forms and finite differences, and their error falls with "
    "the tolerance, as the paper's Theorem 1 says (tests/bilevel).",
    "The step rule and the tolerances follow the paper's text, but for the departures in "
    "docs/hypergradients.md. Its author's code has another rule, and was not run.",
    "The rivals are set as in the paper: a grid of 10 on [-12, 12], 4 spaced starts for the GP, "
    "and the same inner solver, with at most 100 iterations.",
    "The paper's claim of two data sets in three is about the third split, so that is timed too.",
)


def _measure(config: ConfigDict, session: Session) -> list[Run]:
    loaded = {name: session.load(hoag_tasks.LOADERS[name]) for name in config.datasets}
    keys = {"dataset": config.datasets, "seed": range(config.seeds)}

    @functools.lru_cache(1)
    def task(dataset: str, seed: int) -> hoag_tasks.Task:
        return hoag_tasks.make_task(dataset, loaded[dataset], config.rows, seed)

    def timed(dataset: str, seed: int, arm: str) -> Run:
        with jax.enable_x64(True):
            return run_arm(task(dataset, seed).problem(), arm, seed, config)

    def judged(dataset: str, seed: int, losses_of: str) -> Run:
        (run,) = select(runs, dataset=dataset, seed=seed, arm=losses_of)
        held_out, unseen = np.transpose(
            [*map(hoag_tasks.judge(task(dataset, seed)), run["points"])]
        )
        return {"held_out": held_out, "unseen": unseen}

    runs = session.map(timed, **keys, arm=config.arms)
    losses = session.map(judged, **keys, losses_of=config.arms)
    references = session.map(lambda **key: hoag_tasks.search_with_sklearn(task(**key)), **keys)
    for run, scores in zip(runs, losses, strict=True):
        (reference,) = select(references, dataset=run["dataset"], seed=run["seed"])
        run |= scores | {"gap": np.array(scores["held_out"]) / reference["least"] - 1}
    return runs


def _first(run: Run, gap: float) -> float:
    reached = np.flatnonzero(run["gap"] <= max(gap, _RESOLUTION))
    return run["seconds"][reached[0]] if len(reached) else math.inf


def _generalising(run: Run, runs: list[Run]) -> float:
    """The seconds to come within 2% of the least loss that any method has on the third split."""
    least = min(min(r["unseen"]) for r in select(runs, dataset=run["dataset"], seed=run["seed"]))
    reached = np.flatnonzero(np.array(run["unseen"]) <= _NEAR_THE_LEAST * least)
    return run["seconds"][reached[0]] if len(reached) else math.inf


def _summary(runs: list[Run], datasets: Sequence[str], arms: Sequence[str]) -> Table:
    rows = []
    for dataset in datasets:
        for arm in arms:
            own = select(runs, dataset=dataset, arm=arm)
            columns = [
                [run["seconds"][-1] for run in own],
                [_first(run, 1e-1) for run in own],
                [_first(run, 1e-2) for run in own],
                [max(run["gap"][-1], _RESOLUTION) for run in own],
                [run["unseen"][-1] for run in own],
                [_generalising(run, runs) for run in own],
            ]
            rows.append([dataset, LABELS[arm], *map(spread, columns)])
    header = ["data", "method", "seconds in all", "seconds to 0.1", "seconds to 0.01"]
    return Table(
        "Suboptimality is the held-out loss, relative to the least that scikit-learn finds.",
        [*header, "last suboptimality", "last loss on the third split", "seconds to 2% there"],
        rows,
    )


def _races(runs: list[Run], datasets: Sequence[str], arms: Sequence[str]) -> Table:
    contenders = [arm for arm in _CONTENDERS if arm in arms]
    rows = []
    for dataset in datasets:
        for rival in (arm for arm in RIVALS if arm in arms):
            theirs = select(runs, dataset=dataset, arm=rival)
            shares = []
            for arm in contenders:
                pairs = zip(select(runs, dataset=dataset, arm=arm), theirs, strict=True)
                shares.append([_first(a, b["gap"].min()) / b["seconds"][-1] for a, b in pairs])
            rows.append([dataset, LABELS[rival], *map(spread, shares)])
    return Table(
        "The time that HOAG takes to reach a rival's best loss, as a share of that rival's time.",
        ["data", "rival", *(LABELS[arm] for arm in contenders)],
        rows,
    )


def _draw(axes: Axes, runs: list[Run], arm: str, field: str) -> None:
    """Each seed's curve holds its last value until the slowest seed has finished."""
    times = np.unique(np.concatenate([run["seconds"] for run in runs]))
    times = times[times >= max(run["seconds"][0] for run in runs)]
    curves = [
        np.asarray(run[field])[np.searchsorted(run["seconds"], times, "right") - 1] for run in runs
    ]
    style = {"color": f"C{list(LABELS).index(arm)}", "marker": "o", "markevery": [-1], "ms": 4}
    # Each point twice makes stairs of the band as well as of the line.
    x = np.repeat(times, 2)[1:]
    y = np.repeat(np.maximum(curves, _RESOLUTION), 2, 1)[:, :-1]
    band(axes, x, y, LABELS[arm], **style)


def _figure(
    runs: list[Run], datasets: Sequence[str], arms: Sequence[str], fields: Sequence[str]
) -> Figure:
    figure, grid = panels(len(fields), len(datasets), sharex="col")
    cells = [(field, dataset) for field in fields for dataset in datasets]
    for axes, (field, dataset) in zip(grid, cells, strict=True):
        for arm in arms:
            _draw(axes, select(runs, dataset=dataset, arm=arm), arm, field)
        axes.set(xscale="log", xlabel="seconds")
        if field == "gap":
            axes.set(yscale="log", ylabel="relative suboptimality", title=dataset)
        else:
            least = min(min(run[field]) for run in select(runs, dataset=dataset))
            axes.set(ylim=(0.97 * least, 2 * least), ylabel="loss on the third split")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def against_time(config: ConfigDict, session: Session) -> Report:
    check_choices("data set", config.datasets, hoag_tasks.LOADERS)
    check_choices("arm", config.arms, LABELS)
    runs = _measure(config, session)
    datasets = config.datasets
    schedules = [arm for arm in config.arms if arm in SCHEDULES]
    methods = [arm for arm in config.arms if arm not in SCHEDULES[1:]]
    shown = {"fig2": (schedules, ["gap"]), "fig3": (methods, ["gap", "unseen"])}
    shown = {name: parts for name, parts in shown.items() if parts[0]}
    tables = {name: _summary(runs, datasets, arms) for name, (arms, _) in shown.items()}
    return Report(
        tables=tables | {"races": _races(runs, datasets, methods)},
        figures={name: _figure(runs, datasets, *parts) for name, parts in shown.items()},
        notes=[
            "Losses are those of scikit-learn's converged model at the point that a method would "
            f"choose, good to about {_RESOLUTION:g}. Times leave out compiling. The paper's HOAG "
            f"ends after {config.steps} steps or {config.seconds:g} seconds.",
            "The paper gives curves and no numbers, except that no method gets much below a "
            "suboptimality of 0.01 on the Parkinson data.",
        ],
        checked=_CHECKED,
    )
