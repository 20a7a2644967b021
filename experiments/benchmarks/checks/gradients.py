"""The trials that a study with gradients needs to match one without."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.benchmarks.checks import studies
from experiments.benchmarks.checks.studies import Objective
from experiments.harness import comparison
from experiments.harness.report import Report, Table, select
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Params
from experiments.harness.usage import check_choices
from lazygp_jax.objectives import bilevel, data
from lazygp_jax.objectives.functions import FUNCTIONS, BoxFunction

_RIDGE = "kernel ridge"
_RIDGE_ROWS = 600  # half train, and half are held out
_SURROGATES = ("exact", "multikernel")


def _with_gradient(box: BoxFunction) -> Objective:
    gradient = jax.jit(jax.grad(box.function))

    def objective(params: Params) -> Any:
        with jax.enable_x64(True):
            slopes = np.asarray(gradient(box.point(params)))
        return box(params), dict(zip(box.space, slopes, strict=True))

    return objective


def _kernel_ridge(table: data.Dataset) -> Objective:
    x = (table.x - table.x.mean(0)) / table.x.std(0)
    y = (table.y - table.y.mean()) / table.y.std()
    train, held_out = np.random.default_rng(0).permutation(len(y))[:_RIDGE_ROWS].reshape(2, -1)
    with jax.enable_x64(True):
        problem = bilevel.kernel_ridge((x[train], y[train]), (x[held_out], y[held_out]))
    return lgp.bilevel.study_objective(problem, tolerance=1e-8)


def _problem(name: str, session: Session) -> tuple[Mapping[str, Any], Objective]:
    if name == _RIDGE:
        space = dict.fromkeys(("log_gamma", "log_penalty"), lgp.Float(-12, 12))
        return space, _kernel_ridge(session.load(data.parkinsons))
    return FUNCTIONS[name].space, _with_gradient(FUNCTIONS[name])


def _row(name: str, config: ConfigDict, session: Session) -> list[str]:
    problem = _problem(name, session)
    seeds = comparison.seeds(config)
    most = config.n_trials

    def without(task: str, seed: int) -> Run:
        return {"best": np.nanmin(studies.values(*problem, most, seed, gradients="ignore"))}

    def with_them(task: str, goal: float, surrogate: str, seed: int) -> Run:
        return {"trials": studies.trials_to(goal, *problem, most, seed, gradients=surrogate)}

    goal = float(np.median([run["best"] for run in session.map(without, task=[name], seed=seeds)]))
    runs = session.map(with_them, task=[name], goal=[goal], surrogate=_SURROGATES, seed=seeds)
    row = [name, f"{goal:.8g}"]
    for surrogate in _SURROGATES:
        median = np.median([run["trials"] for run in select(runs, surrogate=surrogate)])
        row.append(f"{median:g}" if median <= most else f"over {most}")
    return row


def trials_needed(config: ConfigDict, session: Session) -> Report:
    check_choices("function", config.functions, [*FUNCTIONS, _RIDGE])
    rows = [_row(name, config, session) for name in config.functions]
    header = ["problem", f"value after {config.n_trials} without", *_SURROGATES]
    caption = f"Median trials to reach the median best value without. Seeds: {config.seeds}."
    return Report({"gradients": Table(caption, header, rows)})
