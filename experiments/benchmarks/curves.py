"""Regret against epochs on real learning curves, beside Optuna's samplers and pruners."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import lazygp_jax as lgp
from experiments.benchmarks import curve_tuners, runs
from experiments.benchmarks.curve_tuners import LABELS
from experiments.benchmarks.regret import geometric_mean
from experiments.harness import peers
from experiments.harness.tables import markdown
from experiments.tasks import curves as curve_tasks
from experiments.tasks.curves import EPOCHS, Task

TRAININGS = 40  # the budget, in full runs' worth of epochs
CHECKPOINTS = (5, 10, 20, 40)
PEER_SEEDS = range(5)
PEERS = ("optuna_gp", "tpe", "tpe_hyperband", "tpe_halving", "random_halving")

Results = dict[str, np.ndarray]  # by tuner: regret [task, seed, trainings' worth of epochs]


def cube(task: Task) -> dict[str, lgp.Float]:
    return {f"x{i}": lgp.Float(0, 1) for i in range(task.dimensions)}


def simulate(tuner: Any, task: Task, workers: int = 1, trainings: int = TRAININGS) -> list[float]:
    """The regret after each full run's worth of epochs. Workers run an epoch each, in turn."""
    train, best, regret = task.new_trainer(), math.inf, []
    running: dict[int, tuple[Any, Any]] = {}
    for spent in range(trainings * EPOCHS):
        if (worker := spent % workers) not in running:
            handle, params = tuner.ask()
            running[worker] = handle, enumerate(train(np.array([*params.values()])).tolist(), 1)
        handle, curve = running[worker]
        epoch, loss = next(curve)
        if epoch == EPOCHS:
            tuner.tell(handle, loss)
            best = min(best, loss) if math.isfinite(loss) else best
        if epoch == EPOCHS or tuner.report(handle, epoch, loss):
            del running[worker]
        if (spent + 1) % EPOCHS == 0:
            regret.append(task.regret(best))
    return regret


def regrets(
    who: str, name: str, seeds: Sequence[int], workers: int, data_dir: Path | None, **options: Any
) -> np.ndarray:
    task = curve_tasks.load(name, data_dir)

    def run(seed: int) -> list[float]:
        tuner = curve_tuners.make(who, cube(task), runs.task_seed(name, seed), EPOCHS, **options)
        return simulate(tuner, task, workers)

    if who in curve_tuners.PEERS:
        train, budget = task.new_trainer(), (TRAININGS, workers, f"{task.median - task.best:.2g}")
        known = peers.fingerprint(cube(task), lambda p: train(np.array([*p.values()])), budget)
        return peers.regrets("curves", who, (name, known), PEER_SEEDS, run)
    return np.array([run(seed) for seed in seeds])


def measure(
    names: Sequence[str],
    tuner: str,
    seeds: Sequence[int],
    workers: int,
    data_dir: Path | None,
    options: Mapping[str, Any],
) -> Results:
    others = ["lazygp_no_stopping", *PEERS] if workers == 1 else ["tpe_hyperband"]
    return {
        who: np.array([regrets(who, name, seeds, workers, data_dir, **options) for name in names])
        for who in (tuner, *others)
    }


def table(names: Sequence[str], results: Results) -> str:
    """Regret at each checkpoint, by family after 20, and what it takes to match the first tuner."""
    family = np.array([name.partition("/")[0] for name in names])
    families = list(dict.fromkeys(family.tolist()))
    scores = {who: geometric_mean(found, axis=(0, 1)) for who, found in results.items()}
    ours, rows = next(iter(scores.values())), []
    for who, score in scores.items():
        by_family = [geometric_mean(results[who][family == f, :, 19]) for f in families]
        reached = [np.flatnonzero(score <= ours[n - 1]) for n in (10, 20)]
        needed = [f"{EPOCHS * (r[0] + 1):,}" if len(r) else "over 2,000" for r in reached]
        rows.append([LABELS[who], *(score[n - 1] for n in CHECKPOINTS), *by_family, *needed])
    header = ["", *(f"after {n}" for n in CHECKPOINTS), *(f"{f} after 20" for f in families)]
    return markdown([*header, "epochs to match our 500", "epochs to match our 1,000"], rows)


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes, epochs = figure.subplots(), EPOCHS * np.arange(1, TRAININGS + 1)
    colours = {"optuna_gp": "C0", "tpe": "C2", "tpe_hyperband": "C9", "tpe_halving": "C4"}
    for who, found in results.items():
        style = (
            {"color": "C3", "lw": 2.5} if "lazygp" in who else {"color": colours.get(who, "0.5")}
        )
        dashes = "--" if "no stopping" in LABELS[who] else "-"
        axes.semilogy(
            epochs, geometric_mean(found, axis=(0, 1)), dashes, label=LABELS[who], **style
        )
    ticks = [0.03, 0.05, 0.1, 0.2, 0.5, 1]
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.set(xlabel="epochs of training, in all", ylabel="regret (less is better)", xlim=(0, None))
    axes.legend(frameon=False, ncols=2)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
