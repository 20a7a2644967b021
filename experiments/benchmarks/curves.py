"""Regret against epochs on real learning curves, beside Optuna's samplers and pruners."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness import comparison, peers, tuners
from experiments.harness.comparison import Peers, Results
from experiments.harness.report import Report, Table
from experiments.harness.scores import budget_to_match, geometric_mean, task_seed
from experiments.harness.session import Session
from experiments.harness.tuners import Entry, Setup, Tuner
from experiments.tasks import curves
from experiments.tasks.curves import EPOCHS, Task

TRAININGS = 40  # the budget, in full runs' worth of epochs
_CHECKPOINTS = (5, 10, 20, 40)
_FAMILIES_AT = 20
_MATCHED_AT = (10, 20)
_PEER_SEEDS = 5
_COLOURS = {"optuna_gp": "C0", "tpe": "C2", "tpe_hyperband": "C9", "tpe_halving": "C4"}
_GUEST_COLOURS = ("C1", "C5", "C6", "C8")


class _WithoutCurves(tuners.Ours):
    def __init__(self, setup: Setup, **settings: Any) -> None:
        super().__init__(setup._replace(max_steps=None), **settings)

    def report(self, handle: Any, step: int, value: float) -> bool:
        return False


_OURS = (
    tuners.DEFAULT,
    tuners.SAMPLER,
    Entry("lazygp_no_stopping", "ours, no stopping", make=_WithoutCurves),
)
_PEERS = (
    tuners.OPTUNA_GP.but(label="Optuna GP, no stopping"),
    tuners.TPE.but(name="tpe", label="TPE, no stopping"),
    tuners.TPE_HYPERBAND,
    tuners.TPE_HALVING,
    tuners.RANDOM_HALVING,
    tuners.TPE_MEDIAN,
)


def simulate(tuner: Tuner, task: Task, workers: int = 1, trainings: int = TRAININGS) -> list[float]:
    """The regret after each full run's worth of epochs. Workers run an epoch each, in turn."""
    train = task.new_trainer()
    started: dict[Any, Iterator[tuple[int, float]]] = {}  # a paused run is asked for again
    running: dict[int, Any] = {}
    best = math.inf
    regrets = []
    for spent in range(trainings * EPOCHS):
        worker = spent % workers
        if worker not in running:
            running[worker], params = tuner.ask()
            if running[worker] not in started:
                started[running[worker]] = enumerate(train(params).tolist(), 1)
        handle = running[worker]
        epoch, loss = next(started[handle])
        if epoch == EPOCHS:
            tuner.tell(handle, loss)
            best = min(best, loss) if math.isfinite(loss) else best
        if epoch == EPOCHS or tuner.report(handle, epoch, loss):
            del running[worker]
        if (spent + 1) % EPOCHS == 0:
            regrets.append(task.regret(best))
    return regrets


def by_whole_runs(who: Entry, name: str, seed: int, data_dir: Path, budget: int) -> Sequence[float]:
    """The regret after each trial, for a tuner that sees only final losses."""
    task = curves.load(name, data_dir)
    train = task.new_trainer()
    tuner = who.start(Setup(task.space, task_seed(name, seed)))
    losses = []
    for _ in range(budget):
        trial, params = tuner.ask()
        losses.append(float(train(params)[-1]))
        tuner.tell(trial, losses[-1])
    return [task.regret(best) for best in np.fmin.accumulate([math.inf, *losses])[1:]]


def _table(caption: str, names: Sequence[str], results: Results) -> Table:
    """Regret at each checkpoint, by family, and what it takes to match the first tuner."""
    family_of = np.array([name.partition("/")[0] for name in names])
    families = list(dict.fromkeys(family_of.tolist()))
    scores = {who: geometric_mean(found, axis=(0, 1)) for who, found in results.items()}
    ours = next(iter(scores.values()))
    rows = []
    for who, score in scores.items():
        by_task: np.ndarray = np.array(results[who])[..., _FAMILIES_AT - 1]
        overall = [score[n - 1] for n in _CHECKPOINTS]
        by_family = [geometric_mean(by_task[family_of == family]) for family in families]
        needed = [budget_to_match(score, ours[n - 1], EPOCHS) for n in _MATCHED_AT]
        rows.append([who.label, *overall, *by_family, *needed])
    header = ["", *(f"after {n}" for n in _CHECKPOINTS)]
    header += [f"{family} after {_FAMILIES_AT}" for family in families]
    header += [f"epochs to match our {n * EPOCHS:,}" for n in _MATCHED_AT]
    return Table.rounded(caption, header, rows)


def _plot(results: Results) -> Figure:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    epochs = EPOCHS * np.arange(1, TRAININGS + 1)
    guest_colours = itertools.cycle(_GUEST_COLOURS)
    for who, found in results.items():
        style: dict[str, Any] = {"color": _COLOURS.get(who.name, "0.5")}
        if who.role != "peer":
            style = {"color": "C3" if who.role == "ours" else next(guest_colours), "lw": 2.5}
        dashes = "--" if "no stopping" in who.label else "-"
        axes.semilogy(epochs, geometric_mean(found, axis=(0, 1)), dashes, label=who.label, **style)
    ticks = [0.03, 0.05, 0.1, 0.2, 0.5, 1]
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.set(xlabel="epochs of training, in all", ylabel="regret (less is better)", xlim=(0, None))
    axes.legend(frameon=False, ncols=2)
    return figure


def regret(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, curves.TASKS)
    data_dir = session.require_folder("hpo")

    def play(who: Entry, name: str, seed: int) -> list[float]:
        task = curves.load(name, data_dir)
        tuner = who.start(Setup(task.space, task_seed(name, seed), EPOCHS))
        return simulate(tuner, task, config.workers)

    def fingerprint(name: str) -> str:
        task = curves.load(name, data_dir)
        budget = (TRAININGS, config.workers, f"{task.median - task.best:.2g}")
        return peers.fingerprint(task.space, task.new_trainer(), budget)

    n_seeds = _PEER_SEEDS if config.workers == 1 else None  # only that table has the slow peers
    rivals = Peers("curves", [peer.but(n_seeds=n_seeds) for peer in _PEERS], fingerprint)
    results = comparison.compare(config, session, names, play, rivals, _OURS)
    caption = comparison.caption(config, "Regret after so many full runs' worth of epochs.")
    return Report({"regret": _table(caption, names, results)}, {"regret": _plot(results)})
