"""Learning curves of real training jobs, as functions on the unit cube."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.harness.scores import relative_regret
from experiments.tasks import lookup, yahpo
from lazygp_jax import Float

EPOCHS = 50
Trainer = Callable[[Mapping[str, float]], np.ndarray]  # from params to the loss after each epoch

_DRAWS_FOR_THE_MEDIAN = 2000


def _named(**families: str) -> tuple[str, ...]:
    return tuple(f"{family}/{task}" for family, text in families.items() for task in text.split())


TASKS = {
    "development": _named(
        lcbench="Fashion-MNIST higgs vehicle christine",
        taskset="patch32_GRU128_bs128 patch128_LSTM128_bs64",
        yahpo="167190 189908 167168 167149",
    ),
    "held_out": _named(
        lcbench="adult jannis segment volkert",
        taskset="patch32_LSTM128_bs128 patch32_VRNN64_tanh_avg_bs128",
        yahpo="126026 167184 168868 189873",
    ),
}


class Task(NamedTuple):
    space: dict[str, Float]
    new_trainer: Callable[[], Trainer]  # one for each study
    best: float
    median: float

    def regret(self, loss: float) -> float:
        return float(relative_regret(loss, self.best, self.median))


def _from_table(x: np.ndarray, from_epoch_0: np.ndarray) -> Task:
    curves = from_epoch_0[:, 1 : EPOCHS + 1].astype(float)

    def new_trainer() -> Trainer:
        nearest = lookup.NearestUnused(x)
        return lambda params: curves[nearest.row(params)]

    final = np.where(np.isfinite(curves[:, -1]), curves[:, -1], np.inf)
    return Task(lookup.cube(x.shape[1]), new_trainer, float(final.min()), float(np.median(final)))


def _lcbench(data_dir: Path, task: str) -> Task:
    x, curves = lookup.lcbench(data_dir)
    return _from_table(x, curves[task])


def _taskset(data_dir: Path, task: str) -> Task:
    table = np.load(data_dir / "hpo/lc_taskset.npz")
    is_beta = np.isin(table["param_names"], ["beta1", "beta2"])
    x = np.log(np.where(is_beta, 1 - table["X"], table["X"]))
    curves = table["val_loss"][list(table["tasks"]).index(task)]
    return _from_table(lookup.scaled_by_range(x), curves)


def _yahpo(data_dir: Path, task: str) -> Task:
    from scipy.optimize import differential_evolution

    accuracy = yahpo.Surrogate(data_dir / "hpo/yahpo", "lcbench", task, "val_accuracy")
    dimensions = len(accuracy.space)

    def settings(point: np.ndarray) -> dict[str, Any]:
        found = {}
        for (name, spec), u in zip(accuracy.space.items(), point.tolist(), strict=True):
            low = spec["low"]
            high = spec["high"]
            value = low * (high / low) ** u if spec["log"] else low + (high - low) * u
            found[name] = round(value) if spec["type"] == "int" else value
        return found

    def train(params: Mapping[str, float]) -> np.ndarray:
        chosen = settings(lookup.point(params))
        return 100 - accuracy([chosen | {"epoch": epoch + 1} for epoch in range(EPOCHS)])

    def final(columns: np.ndarray) -> np.ndarray:
        return 100 - accuracy([settings(point) | {"epoch": EPOCHS} for point in columns.T])

    search = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-4}
    best = differential_evolution(final, [(0, 1)] * dimensions, maxiter=150, seed=0, **search).fun
    draws = np.random.default_rng(0).random((dimensions, _DRAWS_FOR_THE_MEDIAN))
    return Task(lookup.cube(dimensions), lambda: train, float(best), float(np.median(final(draws))))


@functools.cache
def load(name: str, data_dir: Path) -> Task:
    family, _, task = name.partition("/")
    build = {"lcbench": _lcbench, "taskset": _taskset, "yahpo": _yahpo}[family]
    return build(data_dir, task)
