"""Long runs on COCO's 24 BBOB functions, beside CMA-ES, TPE and random search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import lazygp_jax as lgp
from experiments.benchmarks.regret import geometric_mean
from experiments.harness import peers, tuners
from experiments.harness.tables import markdown

DIMENSIONS, CHECKPOINTS = 10, (100, 300, 1000)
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


def regrets(who: str, function: int, instance: int, **options: Any) -> np.ndarray:
    """At each checkpoint. The instance is also the tuner's seed."""
    import cocoex

    problem = cocoex.BareProblem("bbob", function, DIMENSIONS, instance)
    space = {f"x{i}": lgp.Float(-5, 5) for i in range(DIMENSIONS)}

    def regret(params: Mapping[str, float]) -> float:
        return float(problem(np.array([params[name] for name in space])) - problem.best_value())

    def run(seed: int) -> list[float]:
        tuner, found = tuners.make(who, space, 100 * seed + function, **options), []
        for _ in range(CHECKPOINTS[-1]):
            handle, params = tuner.ask()
            found.append(regret(params))
            tuner.tell(handle, found[-1] + problem.best_value())
        return [max(min(found[:n]), 1e-8) for n in CHECKPOINTS]

    if who not in PEERS:
        return np.array(run(instance))
    task = f"f{function}", peers.fingerprint(space, regret, CHECKPOINTS)
    return peers.regrets("bbob", who, task, [instance], run)[0]


def measure(instances: Sequence[int], options: Mapping[str, Any]) -> np.ndarray:
    """Our regret as a share of the best peer's on each function: [function, checkpoint]."""

    def share(function: int) -> np.ndarray:
        found = {
            who: np.array([regrets(who, function, i, **options) for i in instances])
            for who in ("lazygp", *PEERS)
        }
        floor = 1e-3 * found["random"][:, -1:]  # so that the easiest functions do not decide
        ours, *others = (geometric_mean(np.maximum(r, floor), axis=0) for r in found.values())
        return ours / np.min(others, axis=0)

    return np.array([share(function) for function in FUNCTIONS])


def table(shares: np.ndarray) -> str:
    groups = GROUPS | {"**all**": FUNCTIONS}
    rows = [
        [name, *geometric_mean(shares[np.array(fs) - 1], axis=0)] for name, fs in groups.items()
    ]
    return markdown(["functions", *(f"after {n:,}" for n in CHECKPOINTS)], rows)
