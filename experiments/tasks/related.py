"""Families of related tasks over one space: LCBench, and sweeps of DeepAR."""

from __future__ import annotations

import csv
import functools
import gzip
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.tasks import lookup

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
_LAST_EPOCH = 50


class Task(NamedTuple):
    x: np.ndarray  # in the unit cube
    losses: np.ndarray

    def new_job(self) -> Callable[[Mapping[str, float]], float]:
        nearest = lookup.NearestUnused(self.x)
        return lambda params: float(self.losses[nearest.row(params)])


def _lcbench(data_dir: Path) -> dict[str, Task]:
    x, curves = lookup.lcbench(data_dir)
    return {name: Task(x, own[:, _LAST_EPOCH].astype(float)) for name, own in curves.items()}


def _deepar(data_dir: Path) -> dict[str, Task]:
    with gzip.open(data_dir / "sweeps/deepar.csv.gz", "rt") as file:
        rows = [*csv.DictReader(file)]
    settings = [[float(v) for k, v in row.items() if k.startswith("hp_")] for row in rows]
    x = lookup.scaled_by_range(np.array(settings))
    names = np.array([row["task"] for row in rows])
    losses = np.array([float(row["metric_CRPS"]) for row in rows])
    return {str(name): Task(x[names == name], losses[names == name]) for name in np.unique(names)}


@functools.cache
def _family(family: str, data_dir: Path) -> dict[str, Task]:
    return {"lcbench": _lcbench, "deepar": _deepar}[family](data_dir)


def load(name: str, data_dir: Path) -> tuple[Task, list[Task]]:
    """A task, and the others of its family."""
    family, _, own = name.partition("/")
    tasks = _family(family, data_dir)
    return tasks[own], [task for other, task in tasks.items() if other != own]
