"""Tasks whose runs advance step by step: live jobs, made-up shapes, and published sweeps."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.tasks import live_jobs, lookup
from lazygp_jax import Float, Step
from lazygp_jax.space.encoding import Space

Run = Iterator[Step]  # each with its step, the run's total, and its cost so far
Params = dict[str, float]


class Task(NamedTuple):
    space: dict[str, Float]
    max_steps: int
    full_cost: float  # of a median run: the budget's unit
    trainer: Callable[[int], Callable[[Params], Run]]  # one for each study, from its seed
    # The final losses of random runs. Without them, the task's losses are regrets already.
    random_finals: Callable[[], list[float]] | None = None
    # The loss of a pick on fresh seeds, where the task has such a thing.
    retrained: Callable[[Params], float] | None = None


def _even(losses: Iterable[float], total: int) -> Run:
    return (Step(float(loss), step, total, step) for step, loss in enumerate(losses, 1))


_SHAPE_STEPS = 30
_T = np.arange(1, _SHAPE_STEPS + 1) / _SHAPE_STEPS
_START = 1.5
_RELEVANT = 4  # coordinates that decide the final value; one more only shapes the curve


def _fall(g: float, t: Any) -> Any:
    return g + (_START - g) * (1 - np.clip(t, 0, 1)) ** 3


def _before(end: float, extra: Any) -> Any:
    return np.where(end > _T, extra, 0.0)


def _spikes(rng: np.random.Generator, chance: float = 0.15, height: float = 2.0) -> Any:
    return np.where(rng.random(_SHAPE_STEPS) < chance, height, 0.0)


def _bridge(rng: np.random.Generator, deviation: float = 0.06) -> Any:
    """A random walk that ends where it began."""
    walk = np.cumsum(deviation * rng.normal(size=_SHAPE_STEPS))
    return walk - _T * walk[-1]


# Each is the curve of a run that ends at g, at the point x.
SHAPES: dict[str, dict[str, Callable[[float, Any, Any], Any]]] = {
    "development": {
        "plain": lambda g, x, rng: _fall(g, _T),
        "plateau": lambda g, x, rng: _fall(g, (_T - 0.2) / 0.8),
        "late_drop": lambda g, x, rng: _fall(g, _T) + _before(0.65, 1.2 * (1 - g)),
        "slow_winners": lambda g, x, rng: g + (_START - g) * (1 - _T) ** (1 + 8 * g),
        "noisy": lambda g, x, rng: _fall(g, _T) + _before(1, 0.25 * rng.normal(size=len(_T))),
        "own_speed": lambda g, x, rng: g + (_START - g) * (1 - _T) ** (0.5 + 8 * x[-1] ** 2),
        "dip": lambda g, x, rng: _fall(g, _T) + 8 * (1 - g) * _T * (1 - _T) ** 4,
        "overfits": lambda g, x, rng: g * _T**3 + _fall(0.3 * x[-1], _T) * (1 - _T**3),
        "power_law": lambda g, x, rng: g + 0.3 * (1 + x[-1]) * (_T**-0.5 - 1),
        "grokking": lambda g, x, rng: np.where(
            0.3 + 0.5 * x[-1] > _T, _START - 0.02 * g, _fall(g, _T)
        ),
        "spikes": lambda g, x, rng: _fall(g, _T) + _before(1, _spikes(rng)),
        "hot_cosine": lambda g, x, rng: _fall(g, 2 * _T) + x[0] * (1 + np.cos(np.pi * _T)),
    },
    "held_out": {
        "drifting": lambda g, x, rng: _fall(g, _T) + _bridge(rng),
        "restarts": lambda g, x, rng: _fall(g, _T) + 0.8 * x[1] * (-3 * _T % 1).round(9),
        "long_warm_up": lambda g, x, rng: _fall(g, (_T - 0.4 * (1 - g)) / (1 - 0.4 * (1 - g))),
        "coarse": lambda g, x, rng: _fall(g, _T) + _before(1, -_fall(g, _T) % 0.25),
    },
}
SHAPE_NAMES = {group: tuple(shapes) for group, shapes in SHAPES.items()}


def shape(name: str) -> Task:
    curve = (SHAPES["development"] | SHAPES["held_out"])[name]

    def trainer(seed: int) -> Callable[[Params], Run]:
        rng = np.random.default_rng(seed)
        sides = rng.choice([-1, 1], _RELEVANT)
        optimum = 0.5 + sides * rng.uniform(0.15, 0.35, _RELEVANT)

        def train(params: Params) -> Run:
            x = lookup.point(params)
            final = 1 - math.exp(-2 * np.sum((x[:_RELEVANT] - optimum) ** 2))
            return _even(curve(final, x, rng), _SHAPE_STEPS)

        return train

    return Task(lookup.cube(_RELEVANT + 1), _SHAPE_STEPS, _SHAPE_STEPS, trainer)


LIVE_NAMES = {
    "development": (
        *("digits", "photos", "voices", "letters", "trees", "pendulum"),
        *("topics", "autoencoder", "cart"),
    ),
    "held_out": ("inpainting", "spelling", "mountain"),
}
_FRESH_SEEDS = 3  # the first seeds, which no study gets
_SEED_RANGE = 2**30
_RANDOM_RUNS = 101


@functools.cache
def live(name: str, data_dir: Path | None) -> Task:
    job = live_jobs.load(name, data_dir)
    total = live_jobs.STEPS

    def trainer(seed: int) -> Callable[[Params], Run]:
        seeds = itertools.count(seed % _SEED_RANGE + _FRESH_SEEDS)
        return lambda params: _even(job.train(params, next(seeds)), total)

    def random_finals() -> list[float]:
        space = Space(job.space)
        train = trainer(0)
        draws = np.random.default_rng(0).random((_RANDOM_RUNS, len(space)))
        return [[*train(space.from_unit(draw))][-1].value for draw in draws]

    def retrained(params: Params) -> float:
        return float(np.mean([job.final_loss(params, seed) for seed in range(_FRESH_SEEDS)]))

    return Task(job.space, total, total, trainer, random_finals, retrained)


SWEEP_NAMES = {
    "development": ("imagenet_alexnet", "mnli_deberta"),
    "held_out": ("imagenet_convnext", "mnli_deberta_v3"),
}


def _sweep_run(table: dict[str, np.ndarray], row: int) -> list[Step]:
    length = int(table["length"][row])
    epochs, batch_size = table["X"][row, :2]
    if "top1" in table:  # ImageNet
        accuracy = table["top1"][row]
        cost = table["seconds"][row]
        diverged = table["diverged"][row]
    else:
        accuracy = table["acc_matched"][row]
        cost = table["step"][row] * batch_size
        diverged = False
    total = max(int(epochs), length + 1) if diverged else length
    run = [Step(1 - float(accuracy[k]), k + 1, total, float(cost[k])) for k in range(length)]
    if diverged:
        step_cost = cost[length - 1] / length if length else np.nanmedian(table["seconds"][:, 0])
        run.append(Step(math.nan, length + 1, total, float(step_cost * (length + 1))))
    return run


@functools.cache
def sweep(name: str, data_dir: Path) -> Task:
    table = dict(np.load(data_dir / f"sweeps/opda_{name}.npz"))
    x = lookup.scaled_by_rank(table["X"])
    runs = [_sweep_run(table, row) for row in range(len(x))]

    def trainer(seed: int) -> Callable[[Params], Run]:
        nearest = lookup.NearestUnused(x)
        return lambda params: iter(runs[nearest.row(params)])

    finals = [run[-1].value for run in runs]
    whole = [run[-1] for run in runs if math.isfinite(run[-1].value)]
    max_steps = max(last.step for last in whole)
    full_cost = float(np.median([last.cost or 0 for last in whole]))
    return Task(lookup.cube(x.shape[1]), max_steps, full_cost, trainer, lambda: finals)
