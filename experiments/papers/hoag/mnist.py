"""HOAG on MNIST: a penalty for each of 1,440 weights, against the best single penalty."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from scipy.special import log_softmax

from experiments.harness.report import Report, Table, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.harness.usage import check_choices
from experiments.papers.hoag.arms import quietly
from experiments.tasks.bilevel import thirds
from lazygp_jax.objectives import bilevel, data

_SIDE = 12
_MIDDLE = slice(2, 26)
_WHITE = 255
_LABELS = {
    "single": "one penalty",
    "paper": "1,440 penalties, the paper's step rule",
    "default": "1,440 penalties, our step rule",
}


def _shrunk(images: np.ndarray) -> np.ndarray:
    """12×12 pixels in [0, 1]: the middle 24×24, averaged in squares of four."""
    middle = images[:, _MIDDLE, _MIDDLE].reshape(-1, _SIDE, 2, _SIDE, 2)
    return middle.mean((2, 4)).reshape(-1, _SIDE**2) / _WHITE


def _run(dataset: data.Dataset, arm: str, seed: int, config: ConfigDict) -> Run:
    train, held_out, unseen = ((_shrunk(x), y) for x, y in thirds(dataset, config.rows, seed))
    problem = bilevel.multinomial_regression(train, held_out, per_weight=arm != "single")
    curves: dict[str, list[float]] = {"held_out": [], "unseen": [], "error": []}

    def record(state: Any, _: Any) -> None:
        for name, (x, y) in (("held_out", held_out), ("unseen", unseen)):
            logits = x @ np.asarray(state.params)
            curves[name].append(-log_softmax(logits, 1)[np.arange(len(y)), y].mean())
        curves["error"].append(100 * np.mean(logits.argmax(1) != y))

    options = {"rule": "paper"} if arm == "paper" else {}
    if arm != "single":  # penalties near e⁻¹² make a solve take thousands of iterations
        options["max_iterations"] = config.max_iterations
    result = quietly(problem, max_steps=config.steps, callback=record, **options)
    return curves | {"log_penalty": result.hyper["log_penalty"], "message": result.message}


def _table(runs: list[Run], arms: list[str]) -> Table:
    rows = [
        [_LABELS[arm], spread([len(run["error"]) for run in select(runs, arm=arm)])]
        + [
            spread([run[field][-1] for run in select(runs, arm=arm)])
            for field in ("held_out", "unseen", "error")
        ]
        for arm in arms
    ]
    header = [
        "penalties",
        "steps",
        "held-out loss",
        "third split's loss",
        "third split's errors, %",
    ]
    return Table(
        "Mean cross-entropy. HOAG sees the held-out split, and not the third.", header, rows
    )


def _figure(runs: list[Run], arms: list[str]) -> Figure:
    figure, grid = panels(1, 2, sharey=True)
    titles = {"held_out": "held-out split", "unseen": "third split"}
    for axes, (field, title) in zip(grid, titles.items(), strict=True):
        for run in runs:
            label = _LABELS[run["arm"]] if run["seed"] == 0 else None
            steps = 1 + np.arange(len(run[field]))
            color = f"C{arms.index(run['arm'])}"
            axes.plot(steps, run[field], color=color, label=label, marker=".")
        axes.set(title=title, xlabel="step", ylabel="mean cross-entropy")
    grid[0].legend(fontsize=8)
    return figure


def penalty_a_weight(config: ConfigDict, session: Session) -> Report:
    check_choices("arm", config.arms, _LABELS)
    dataset = session.load(data.mnist)
    arms = list(config.arms)
    with jax.enable_x64(True):
        runs = session.map(
            lambda seed, arm: _run(dataset, arm, seed, config), seed=range(config.seeds), arm=arms
        )
    return Report(
        tables={"mnist": _table(runs, arms)},
        figures={"mnist": _figure(runs, arms)},
        notes=[
            f"With 1,440 penalties, a solve ends after {config.max_iterations} iterations, "
            "converged or not. Each run's message in raw/ tells how often."
        ],
    )
