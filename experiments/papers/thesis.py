"""What the thesis planned and left unwritten: its GP against random search on test functions."""

from __future__ import annotations

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.harness.usage import check_choices
from experiments.papers.searching import search
from lazygp_jax.gp.kernels import FAMILIES
from lazygp_jax.objectives.functions import FUNCTIONS

ARMS: dict[str, dict[str, Any]] = {
    f"{kernel}_{acquisition}": {"preset": "thesis", "kernel": kernel, "acquisition": acquisition}
    for kernel in FAMILIES
    for acquisition in ("ei", "pi", "ucb")
} | {
    # What the fresh starts are worth: each fit goes on from the last, with no prior.
    "warm_start": {"preset": "thesis", "refit": "warm", "fit_restarts": 1, "kernel_prior": "none"},
    "random": {"strategy": "random"},
    "default": {},
}

_LINES = {"pi": "--", "ucb": ":"}
_COLOURS = {"random": "0.5", "default": "k"} | {
    name: f"C{i}" for i, name in enumerate([*FAMILIES, "warm"])
}
_CHECKED = (
    "The preset has each setting that the thesis lists in its meta.yml, and a fit does not depend "
    "on the one before (tests/search/test_presets.py).",
    "warm_start is the same search with one restart from the last fit, and no prior.",
)
_LEAST_REGRET = 1e-12  # rounding can take a regret to 0, which a log scale cannot show


def functions(config: ConfigDict, session: Session) -> Report:
    check_choices("arm", config.arms, ARMS)
    check_choices("function", config.functions, FUNCTIONS)

    def run(function: str, arm: str, seed: int) -> Run:
        problem = FUNCTIONS[function]
        settings: dict[str, Any] = ARMS[arm] | {"direction": "minimize", "seed": seed}
        found = search(session, problem.space, problem, rounds=config.n_trials, **settings)
        regret = np.minimum.accumulate(found["values"]) - problem.minimum
        return found | {"regret": regret.clip(_LEAST_REGRET)}

    runs = session.map(run, function=config.functions, arm=config.arms, seed=range(config.seeds))
    figure, grid = panels(1, len(config.functions))
    final = {}
    for axes, function in zip(grid, config.functions, strict=True):
        for arm in config.arms:
            regret = np.array([run["regret"] for run in select(runs, function=function, arm=arm)])
            final[arm, function] = regret[:, -1]
            kind, _, acquisition = arm.partition("_")
            style = {"color": _COLOURS[kind], "ls": _LINES.get(acquisition, "-"), "label": arm}
            axes.plot(np.arange(config.n_trials) + 1, np.median(regret, axis=0), **style)
        axes.set(title=function, xlabel="trial", yscale="log")
    grid[0].set(ylabel="median regret")
    grid[0].legend(fontsize=8)

    def wins(arm: str) -> str:
        if arm == "random" or "random" not in config.arms:
            return ""
        better = np.array([final[arm, name] < final["random", name] for name in config.functions])
        return f"{better.sum()} of {better.size}"

    table = Table(
        f"Regret after {config.n_trials} trials. Median (least to most), seeds: {config.seeds}. "
        "The thesis gives no numbers.",
        ["arm", *config.functions, "runs better than random"],
        [
            [arm, *(spread(final[arm, name]) for name in config.functions), wins(arm)]
            for arm in config.arms
        ],
    )
    return Report({"regret": table}, {"regret": figure}, checked=_CHECKED)
