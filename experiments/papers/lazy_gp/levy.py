"""The lazy GP paper's searches of the negative Levy function: Table I and Fig. 6."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, band, first_reaching, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.harness.usage import UsageError, check_choices
from experiments.papers.searching import LAZY_ARMS, random_points, search
from lazygp_jax import Float
from lazygp_jax.objectives.functions import FUNCTIONS

LEVY = FUNCTIONS["levy5"]
_EDGE = 10.0
# The paper does not say in what units ρ is 1. In lazy_rescaled, each parameter's range is 1.
_ARMS = LAZY_ARMS | {"lazy_rescaled": LAZY_ARMS["lazy"] | {"unit": 2 * _EDGE}}

# By arm and number of starting points, the iteration at which each value was reached.
_TABLE_1 = {
    ("naive", 1): {82: -5.23, 126: -4.5, 386: -4.3, 479: -4.1},
    ("naive", 100): {168: -0.52, 169: -0.41, 170: -0.30, 232: -0.04},
    ("lazy", 1): {103: -1.3, 139: -0.77, 156: -0.33, 297: -0.18, 318: -0.14, 611: -0.01},
    ("lazy", 100): {648: -0.95, 673: -0.61, 731: -0.23, 838: -0.19, 972: -0.18, 975: -0.09},
}
_CHECKED = (
    "The lazy arm's posterior is that of scikit-learn's GP with a fixed Matérn 5/2 kernel and "
    "ρ = 1, in the parameters' own units (tests/study/test_study.py).",
    "The naive arm fits its kernel afresh at every step, so it cannot be held by an earlier fit.",
    "The paper does not give its ξ, or say whether it scales its results. --config.xi changes ξ.",
    "Nor does it give ρ's unit. In lazy_rescaled, ρ is a parameter's whole range.",
    "The paper has one run of each arm, so we count the seeds that behave as that run did.",
)
_GOALS = (-0.1, -0.01)
_TRAPPED_BELOW = -1
_FIG_6 = {"3": "192, to -0.21"}


def _search(session: Session, settings: Mapping[str, Any], n: int, points: int, seed: int) -> Run:
    own = dict(settings)
    unit = own.pop("unit", 1.0)  # the length that the search sees as 1
    space = {name: Float(-_EDGE / unit, _EDGE / unit) for name in LEVY.space}
    run = search(
        session,
        space,
        lambda params: -LEVY({name: unit * x for name, x in params.items()}),
        rounds=n,
        start=random_points(space, points, seed),
        direction="maximize",
        seed=seed,
        **own,
    )
    return run | {"best": np.maximum.accumulate(run["values"])[points:]}


def _iterations_to(goal: float, runs: list[Run]) -> str:
    return spread([first_reaching(run["best"], goal) for run in runs])


def _beside_the_paper(runs: list[Run], n_iterations: int) -> Table:
    rows = []
    for (arm, points), improvements in _TABLE_1.items():
        ours = select(runs, arm=arm, points=points)
        for iteration, value in improvements.items() if ours else ():
            then = "not run"
            if iteration <= n_iterations:
                then = spread([run["best"][iteration - 1] for run in ours])
            rows.append([points, arm, iteration, value, then, _iterations_to(value, ours)])
    header = ["starting points", "arm", "paper: iteration", "paper: value"]
    header += ["our value by then", "our iterations to that value"]
    return Table("Each row of the paper's table, beside ours.", header, rows)


def table1(config: ConfigDict, session: Session) -> Report:
    check_choices("arm", config.arms, _ARMS)
    if not 0 <= config.xi < math.inf:
        raise UsageError(f"--config.xi must be 0 or more, not {config.xi}.")
    n = config.n_iterations
    settings = {arm: own | {"xi": config.xi} if own else own for arm, own in _ARMS.items()}
    runs = session.map(
        lambda seed, points, arm: _search(session, settings[arm], n, points, seed),
        seed=range(config.seeds),
        points=config.starting_points,
        arm=config.arms,
    )
    figure, grid = panels(1, len(config.starting_points), sharey=True)
    axes_for = dict(zip(config.starting_points, grid, strict=True))
    rows = []
    for points, arm in itertools.product(config.starting_points, config.arms):
        ours = select(runs, points=points, arm=arm)
        axes = axes_for[points]
        best = np.array([run["best"] for run in ours])
        colour = f"C{config.arms.index(arm)}"
        band(axes, np.arange(1, n + 1), -best, arm, color=colour)
        axes.set(xlabel="iteration", yscale="log", title=f"Starting points: {points}")
        paper = "none"
        theirs = _TABLE_1.get((arm, points))
        if theirs:
            shown = {i: -value for i, value in theirs.items() if i <= n}
            axes.plot([*shown], [*shown.values()], "x", label=f"{arm}, in the paper", color=colour)
            paper = f"{theirs[max(theirs)]} at {max(theirs)}"
        goals = [_iterations_to(goal, ours) for goal in _GOALS]
        trapped = f"{np.count_nonzero(best[:, -1] < _TRAPPED_BELOW)} of {len(best)}"
        rows.append([points, arm, paper, spread(best[:, -1]), trapped, *goals])
    grid[0].set(ylabel="distance of the best value from 0")
    grid[0].legend(fontsize=8)
    header = ["starting points", "arm", "paper", "best value"]
    summary = Table(
        f"Negative Levy-5 after {n} iterations: median (least to most) of {config.seeds} seeds.",
        [*header, "seeds still below -1", "iterations to -0.1", "to -0.01"],
        rows,
    )
    tables = {"table1": summary, "table1_rows": _beside_the_paper(runs, n)}
    return Report(tables, {"table1": figure}, checked=_CHECKED)


def _lag_settings(lag: str) -> dict[str, Any]:
    if lag == "default":
        return {}
    if lag != "inf" and not (lag.isdecimal() and int(lag) > 0):
        raise UsageError(f"A lag is a whole number from 1, inf or default, not {lag!r}.")
    return {"preset": "lazy_paper", "lag": math.inf if lag == "inf" else int(lag)}


def fig6(config: ConfigDict, session: Session) -> Report:
    settings = {lag: _lag_settings(lag) for lag in config.lags}
    n = config.n_iterations
    runs = session.map(
        lambda seed, lag: _search(session, settings[lag], n, config.n_starting_points, seed),
        seed=range(config.seeds),
        lag=config.lags,
    )
    figure, (cost, progress) = panels(1, 2)
    rows = []
    steps = np.arange(1, n + 1)
    for lag in config.lags:
        ours = select(runs, lag=lag)
        label = lag if lag == "default" else f"lag {lag}"
        seconds = np.cumsum([run["choosing"] for run in ours], axis=1)
        best = np.array([run["best"] for run in ours])
        band(cost, steps, seconds, label)
        band(progress, steps, -best, label)
        reached = _iterations_to(config.goal, ours)
        rows.append(
            [lag, spread(seconds[:, -1]), spread(best[:, -1]), reached, _FIG_6.get(lag, "")]
        )
    cost.set(xlabel="iteration", ylabel="seconds spent choosing, in all")
    progress.axhline(-config.goal, color="0.5", ls=":")
    progress.set(xlabel="iteration", ylabel="distance of the best value from 0", yscale="log")
    cost.legend(fontsize=8)
    table = Table(
        f"{n} iterations after {config.n_starting_points} random points: median (least to most) "
        f"of {config.seeds} seeds.",
        ["lag", "seconds", "best value", f"iterations to {config.goal}", "paper"],
        rows,
    )
    return Report({"fig6": table}, {"fig6": figure})
