"""Learning curves of real training jobs, as functions on the unit cube."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.tasks import yahpo

EPOCHS = 50
Trainer = Callable[[np.ndarray], np.ndarray]  # from a point to its loss after each epoch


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
    dimensions: int
    new_trainer: Callable[[], Trainer]  # one for each study
    best: float
    median: float

    def regret(self, loss: float) -> float:
        return float(np.clip((loss - self.best) / (self.median - self.best), 0.01, 1))


def _from_table(x: np.ndarray, curves: np.ndarray) -> Task:
    """A point gets the nearest run not yet used, as reuse would make plateaus."""
    x, curves = (x - x.min(0)) / np.ptp(x, axis=0), curves[:, 1 : EPOCHS + 1].astype(float)

    def new_trainer() -> Trainer:
        used = np.zeros(len(x))

        def train(point: np.ndarray) -> np.ndarray:
            nearest = np.argmin(((x - point) ** 2).sum(1) + 100 * used)
            used[nearest] += 1
            return curves[nearest]

        return train

    final = np.where(np.isfinite(curves[:, -1]), curves[:, -1], np.inf)
    return Task(x.shape[1], new_trainer, float(final.min()), float(np.median(final)))


def _lcbench(folder: Path, task: str) -> Task:
    table = np.load(folder / "lc_lcbench.npz")
    logged = np.isin(table["param_names"], ["batch_size", "learning_rate", "max_units"])
    x = np.where(logged, np.log(table["X"]), table["X"])
    return _from_table(x, table["val_cross_entropy"][list(table["tasks"]).index(task)])


def _taskset(folder: Path, task: str) -> Task:
    table = np.load(folder / "lc_taskset.npz")
    x = np.where(np.isin(table["param_names"], ["beta1", "beta2"]), 1 - table["X"], table["X"])
    return _from_table(np.log(x), table["val_loss"][list(table["tasks"]).index(task)])


def _yahpo(folder: Path, task: str) -> Task:
    from scipy.optimize import differential_evolution

    accuracy = yahpo.Surrogate(folder / "yahpo", "lcbench", task, "val_accuracy")
    d = len(accuracy.space)

    def params(point: np.ndarray) -> dict[str, Any]:
        found = {}
        for (name, spec), u in zip(accuracy.space.items(), point.tolist(), strict=True):
            low, high = spec["low"], spec["high"]
            value = low * (high / low) ** u if spec["log"] else low + (high - low) * u
            found[name] = round(value) if spec["type"] == "int" else value
        return found

    def train(point: np.ndarray) -> np.ndarray:
        chosen = params(point)
        return 100 - accuracy([chosen | {"epoch": epoch + 1} for epoch in range(EPOCHS)])

    def final(columns: np.ndarray) -> np.ndarray:
        return 100 - accuracy([params(point) | {"epoch": EPOCHS} for point in columns.T])

    search = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-4}
    best = differential_evolution(final, [(0, 1)] * d, maxiter=150, seed=0, **search).fun
    median = np.median(final(np.random.default_rng(0).random((d, 2000))))
    return Task(d, lambda: train, float(best), float(median))


@functools.cache
def load(name: str, data_dir: Path | None) -> Task:
    if data_dir is None or not (data_dir / "hpo").is_dir():
        raise ValueError("This needs the folder hpo/ under --data_dir; see docs/benchmarks.md.")
    family, _, task = name.partition("/")
    return {"lcbench": _lcbench, "taskset": _taskset, "yahpo": _yahpo}[family](
        data_dir / "hpo", task
    )
