"""Fronts, limits and trees: our regret after 30 and 100 trials, beside the peers'."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks import goal_tuners, runs
from experiments.benchmarks.regret import geometric_mean
from experiments.harness import peers
from experiments.harness.tables import markdown
from experiments.tasks import goals as goal_tasks

CHECKPOINTS = (30, 100)
# With the number of seeds: the slow peers take a minute or so a run.
PEERS = {
    "fronts": {"optuna_gp": 2, "optuna_tpe": 10, "random": 10},
    "limits": {"optuna_gp": 2, "optuna_tpe": 10, "random": 10},
    "trees": {"smac": 2, "optuna_tpe": 5, "random": 5},
}
LABELS = {
    "lazygp": "ours",
    "lazygp_sampler": "ours, through Optuna",
    "optuna_gp": "Optuna GP",
    "optuna_tpe": "TPE",
    "smac": "SMAC",
    "random": "random",
}

Results = dict[str, np.ndarray]  # by tuner: regret [task, seed, checkpoint]


def regrets(
    benchmark: str, who: str, name: str, seeds: Sequence[int], data_dir: Path | None, **options: Any
) -> np.ndarray:
    task = goal_tasks.load(benchmark, name, data_dir)

    def run(seed: int) -> list[float]:
        outputs = goal_tuners.run(who, task, runs.task_seed(name, seed), CHECKPOINTS[-1], **options)
        return [task.regret(np.array(outputs[:n])) for n in CHECKPOINTS]

    if who in PEERS[benchmark]:
        known = name, peers.fingerprint(task.space, task.evaluate, CHECKPOINTS)
        return peers.regrets(benchmark, who, known, range(PEERS[benchmark][who]), run)
    return np.array([run(seed) for seed in seeds])


def names(benchmark: str, tasks: str) -> list[str]:
    return goal_tasks.TASKS[benchmark][tasks].split()


def measure(
    benchmark: str,
    tasks: Sequence[str],
    tuner: str,
    seeds: Sequence[int],
    data_dir: Path | None,
    options: Mapping[str, Any],
) -> Results:
    return {
        who: np.array([regrets(benchmark, who, name, seeds, data_dir, **options) for name in tasks])
        for who in (tuner, *PEERS[benchmark])
    }


def table(tasks: Sequence[str], results: Results) -> str:
    header = ["", *(f"after {n}" for n in CHECKPOINTS), *(f"{name}, 100" for name in tasks)]
    rows = [
        [LABELS[who], *geometric_mean(found, axis=(0, 1)), *geometric_mean(found[..., -1], axis=1)]
        for who, found in results.items()
    ]
    return markdown(header, rows)
