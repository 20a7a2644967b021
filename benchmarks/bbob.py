"""Long runs on COCO's 24 BBOB functions, beside CMA-ES, TPE and random search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import lazygp_jax as lgp
from benchmarks import runs, tuners
from benchmarks.regret import geometric_mean
from benchmarks.tables import markdown

DIMENSIONS, CHECKPOINTS, FLOOR = 10, (100, 300, 1000), 1e-8
FUNCTIONS = range(1, 25)
INSTANCES = {"development": (1,), "held_out": (11,)}
PEERS = ("cma_es", "optuna_tpe", "random")
GROUPS = {
    "separable": range(1, 6),
    "moderately conditioned": range(6, 10),
    "ill conditioned": range(10, 15),
    "multimodal, with structure": range(15, 20),
    "multimodal, weak structure": range(20, 25),
}


def regrets(who: str, function: int, instances: Sequence[int], **options: Any) -> np.ndarray:
    """[instance, checkpoint]. The instance is also the tuner's seed."""

    def run(instance: int) -> list[float]:
        import cocoex

        problem = cocoex.BareProblem("bbob", function, DIMENSIONS, instance)
        space = {f"x{i}": lgp.Float(-5, 5) for i in range(DIMENSIONS)}
        tuner, values = tuners.make(who, space, 100 * instance + function, **options), []
        for _ in range(CHECKPOINTS[-1]):
            handle, params = tuner.ask()
            values.append(float(problem(np.array([params[name] for name in space]))))
            tuner.tell(handle, values[-1])
        return [max(min(values[:n]) - problem.best_value(), FLOOR) for n in CHECKPOINTS]

    if who in PEERS:
        return runs.stored(f"bbob/{who}", f"f{function}", instances, run)
    return np.array([run(instance) for instance in instances])


def measure(instances: Sequence[int], options: Mapping[str, Any]) -> np.ndarray:
    """Our regret as a share of the best peer's on each function: [function, checkpoint]."""

    def typical(who: str, function: int) -> np.ndarray:
        return geometric_mean(regrets(who, function, instances, **options), axis=0)

    best = [np.min([typical(peer, f) for peer in PEERS], axis=0) for f in FUNCTIONS]
    return np.array([typical("lazygp", f) for f in FUNCTIONS]) / best


def table(shares: np.ndarray) -> str:
    groups = GROUPS | {"**all**": FUNCTIONS}
    rows = [
        [name, *geometric_mean(shares[np.array(fs) - 1], axis=0)] for name, fs in groups.items()
    ]
    return markdown(["functions", *(f"after {n:,}" for n in CHECKPOINTS)], rows)
