"""Tasks whose runs advance step by step: live jobs, made-up shapes, and published sweeps."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax import Float, Step

Run = Iterator[Step]  # each with its step, the run's total, and its cost so far
Params = dict[str, float]


class Task(NamedTuple):
    space: dict[str, Float]
    max_steps: int
    full_cost: float  # of a median run: the budget's unit
    trainer: Callable[[int], Callable[[Params], Run]]  # one for each study, from its seed
    # The loss of a pick on fresh seeds, where the task has such a thing.
    retrained: Callable[[Params], float] | None = None


def _cube(dimensions: int) -> dict[str, Float]:
    return {f"x{i}": Float(0, 1) for i in range(dimensions)}


def _even(losses: Any, total: int) -> Run:
    return (Step(float(loss), step, total, step) for step, loss in enumerate(losses, 1))


_T = np.arange(1, 31) / 30


def _f(g: float, t: Any) -> Any:
    return g + (1.5 - g) * (1 - np.clip(t, 0, 1)) ** 3


# Each is the curve of a run that ends at g, at the point x. The last coordinate has no part in g.
SHAPES: dict[str, dict[str, Callable[[float, Any, Any], Any]]] = {
    "development": {
        "plain": lambda g, x, rng: _f(g, _T),
        "plateau": lambda g, x, rng: _f(g, (_T - 0.2) / 0.8),
        "late_drop": lambda g, x, rng: _f(g, _T) + 1.2 * (1 - g) * (_T < 0.65),
        "slow_winners": lambda g, x, rng: g + (1.5 - g) * (1 - _T) ** (1 + 8 * g),
        "noisy": lambda g, x, rng: _f(g, _T) + 0.25 * rng.normal(size=30) * (_T < 1),
        "own_speed": lambda g, x, rng: g + (1.5 - g) * (1 - _T) ** (0.5 + 8 * x[4] ** 2),
        "dip": lambda g, x, rng: _f(g, _T) + 8 * (1 - g) * _T * (1 - _T) ** 4,
        "overfits": lambda g, x, rng: g * _T**3 + _f(0.3 * x[4], _T) * (1 - _T**3),
    },
    "held_out": {
        "power_law": lambda g, x, rng: g + 0.3 * (1 + x[4]) * (_T**-0.5 - 1),
        "grokking": lambda g, x, rng: np.where(0.3 + 0.5 * x[4] > _T, 1.5 - 0.02 * g, _f(g, _T)),
        "spikes": lambda g, x, rng: _f(g, _T) + 2 * (rng.random(30) < 0.15) * (_T < 1),
        "hot_cosine": lambda g, x, rng: _f(g, 2 * _T) + x[0] * (1 + np.cos(np.pi * _T)),
    },
}


def _shape(name: str) -> Task:
    curve = (SHAPES["development"] | SHAPES["held_out"])[name]

    def trainer(seed: int) -> Callable[[Params], Run]:
        rng = np.random.default_rng(seed)
        optimum = 0.5 + rng.choice([-1, 1], 4) * rng.uniform(0.15, 0.35, 4)

        def train(params: Params) -> Run:
            x = np.array([*params.values()])
            return _even(curve(1 - math.exp(-2 * np.sum((x[:4] - optimum) ** 2)), x, rng), 30)

        return train

    return Task(_cube(5), 30, 30, trainer)


def _live(name: str, data_dir: Path | None) -> Task:
    from experiments.tasks import live_jobs

    job, total = live_jobs.load(name, data_dir), live_jobs.STEPS

    def trainer(seed: int) -> Callable[[Params], Run]:
        seeds = itertools.count(seed % 2**30 + 3)
        return lambda params: _even(job.train(params, next(seeds)), total)

    def retrained(params: Params) -> float:
        return float(np.mean([[*job.train(params, seed)][-1] for seed in range(3)]))

    return Task(job.space, total, total, trainer, retrained)


def sweeps(data_dir: Path | None) -> Path:
    if data_dir is None or not (data_dir / "sweeps").is_dir():
        raise ValueError("This needs the folder sweeps/ under --data_dir; see docs/benchmarks.md.")
    return data_dir / "sweeps"


def _sweep_runs(name: str, data_dir: Path | None) -> tuple[np.ndarray, list[list[Step]]]:
    table, runs = dict(np.load(sweeps(data_dir) / f"opda_{name}.npz")), []
    for i, (x, length) in enumerate(zip(table["X"], table["length"].tolist(), strict=True)):
        if "top1" in table:
            accuracy, cost, diverged = table["top1"][i], table["seconds"][i], table["diverged"][i]
        else:
            accuracy, cost, diverged = table["acc_matched"][i], table["step"][i] * x[1], False
        total = max(int(x[0]), length + 1) if diverged else length
        run = [Step(1 - float(accuracy[k]), k + 1, total, float(cost[k])) for k in range(length)]
        if diverged:
            each = cost[length - 1] / length if length else np.nanmedian(table["seconds"][:, 0])
            run.append(Step(math.nan, length + 1, total, float(each * (length + 1))))
        runs.append(run)
    return table["X"], runs


def _sweep(name: str, data_dir: Path | None) -> Task:
    """Columns are scaled by their ranks, and a point gets the nearest run not yet used."""
    from scipy.stats import rankdata

    x, runs = _sweep_runs(name, data_dir)
    x = (rankdata(x, axis=0) - 0.5) / len(x)

    def trainer(seed: int) -> Callable[[Params], Run]:
        used = np.zeros(len(x))

        def train(params: Params) -> Run:
            nearest = np.argmin(((x - [*params.values()]) ** 2).sum(1) + 100 * used)
            used[nearest] += 1
            return iter(runs[nearest])

        return train

    whole = [run[-1] for run in runs if math.isfinite(run[-1].value)]
    full_cost = float(np.median([last.cost or 0 for last in whole]))
    return Task(_cube(x.shape[1]), max(last.step for last in whole), full_cost, trainer)


NAMES: dict[str, Any] = {
    "live": {
        "development": ("digits", "photos", "voices", "letters", "trees", "pendulum"),
        "held_out": ("topics", "autoencoder", "cart"),
    },
    "shapes": {part: tuple(shapes) for part, shapes in SHAPES.items()},
    "costs": {
        "development": ("imagenet_alexnet", "mnli_deberta"),
        "held_out": ("imagenet_convnext", "mnli_deberta_v3"),
    },
}


@functools.cache
def load(kind: str, name: str, data_dir: Path | None) -> Task:
    if kind == "shapes":
        return _shape(name)
    return {"live": _live, "costs": _sweep}[kind](name, data_dir)


def random_finals(kind: str, name: str, data_dir: Path | None) -> list[float]:
    """The final losses of random runs: all of a sweep's, or 101 of a live job's."""
    if kind == "costs":
        finals = [run[-1].value for run in _sweep_runs(name, data_dir)[1]]
    else:
        from lazygp_jax.space.encoding import Space

        task = load(kind, name, data_dir)
        space, train = Space(task.space), task.trainer(0)
        points = map(space.from_unit, np.random.default_rng(0).random((101, len(space))))
        finals = [[*train(params)][-1].value for params in points]
    return [loss if math.isfinite(loss) else math.inf for loss in finals]
