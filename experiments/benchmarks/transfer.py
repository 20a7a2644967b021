"""A head start from earlier studies, on tables of related tasks."""

from __future__ import annotations

import csv
import functools
import gzip
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import lazygp_jax as lgp
from experiments.benchmarks import runs
from experiments.benchmarks.regret import geometric_mean
from experiments.harness import peers, tuners
from experiments.harness.tables import markdown
from experiments.tasks.stepwise import sweeps

TASKS = {
    "development": [
        "lcbench/Fashion-MNIST",
        "lcbench/higgs",
        "deepar/electricity",
        "deepar/m4-Daily",
    ],
    "held_out": [
        "lcbench/adult",
        "lcbench/jannis",
        "lcbench/segment",
        "lcbench/volkert",
        "lcbench/phoneme",
        "deepar/solar",
        "deepar/traffic",
        "deepar/m4-Weekly",
        "deepar/m4-Yearly",
        "deepar/exchange-rate",
    ],
}
BUDGETS = (3, 10, 20)
PEER = "TPE, with their best params enqueued"
TUNERS = ("ours", PEER, "ours, cold", "ours, from unrelated studies", "ours, from reversed studies")
_EARLIER, _RUNS = 3, 50

Table = tuple[np.ndarray, np.ndarray]  # points in the unit cube, and their losses


@functools.cache
def _family(family: str, data_dir: Path | None) -> dict[str, Table]:
    folder = sweeps(data_dir)
    if family == "lcbench":
        table = np.load(folder.parent / "hpo/lc_lcbench.npz")
        logged = np.isin(table["param_names"], ["batch_size", "learning_rate", "max_units"])
        x, losses = np.where(logged, np.log(table["X"]), table["X"]), table["val_cross_entropy"]
        x = (x - x.min(0)) / np.ptp(x, axis=0)
        return {
            str(task): (x, losses[i, :, 50].astype(float)) for i, task in enumerate(table["tasks"])
        }
    with gzip.open(folder / "deepar.csv.gz", "rt") as file:
        rows = [*csv.DictReader(file)]
    x = np.array([[float(v) for k, v in row.items() if k.startswith("hp_")] for row in rows])
    x, tasks = (x - x.min(0)) / np.ptp(x, axis=0), np.array([row["task"] for row in rows])
    losses = np.array([float(row["metric_CRPS"]) for row in rows])
    return {str(task): (x[tasks == task], losses[tasks == task]) for task in np.unique(tasks)}


def _job(table: Table) -> Callable[[dict[str, float]], float]:
    """A point gets the nearest run not yet used."""
    (x, losses), used = table, np.zeros(len(table[1]))

    def job(params: dict[str, float]) -> float:
        used[i := np.argmin(((x - [*params.values()]) ** 2).sum(1) + 100 * used)] += 1
        return float(losses[i])

    return job


def regrets(who: str, name: str, seed: int, data_dir: Path | None) -> list[float]:
    family, _, task = name.partition("/")
    tables, own = _family(family, data_dir), runs.task_seed(name, seed)
    rng, (x, losses) = np.random.default_rng(own), tables[task]
    space, studies = {f"x{i}": lgp.Float(0, 1) for i in range(x.shape[1])}, []
    for other in rng.choice([each for each in tables if each != task], _EARLIER, replace=False):
        rows = rng.choice(len(tables[other][1]), _RUNS, replace=False)
        points, values = (part[rows] for part in tables[other])
        if "unrelated" in who:  # another function that is as smooth
            flipped = np.where(rng.random(len(space)) < 0.5, points, 1 - points)
            points = flipped[:, rng.permutation(len(space))]
        study = lgp.Study(space, direction="maximize" if "reversed" in who else "minimize")
        for point, value in zip(points.tolist(), values.tolist(), strict=True):
            study.add(dict(zip(space, point, strict=True)), value)
        studies.append(study)

    def run() -> list[float]:
        tuner: tuners.Tuner = tuners.Ours(space, own, prior=None if "cold" in who else studies)
        if who == PEER:
            tuner = peer = tuners.ThroughOptuna(space, tuners.peer_sampler("optuna_tpe", own))
            for study in studies:
                peer.study.enqueue_trial(study.best.params)
        job, found = _job(tables[task]), []
        for _ in range(BUDGETS[-1]):
            handle, params = tuner.ask()
            found.append(job(params))
            tuner.tell(handle, found[-1])
        best, median = np.nanmin(losses), np.nanmedian(losses)
        return [
            float(np.clip((np.nanmin(found[:n]) - best) / (median - best), 0.01, 1))
            for n in BUDGETS
        ]

    known = name, peers.fingerprint(space, _job(tables[task]), BUDGETS, _EARLIER, _RUNS)
    return peers.kept("transfer", who, known, seed, run) if who == PEER else run()


def table(tasks: str, seeds: Sequence[int], data_dir: Path | None) -> str:
    rows = []
    for who in TUNERS:
        found = [regrets(who, name, seed, data_dir) for name in TASKS[tasks] for seed in seeds]
        rows.append([who, *geometric_mean(np.array(found), axis=0)])
    return markdown(["", *(f"after {n}" for n in BUDGETS)], rows)
