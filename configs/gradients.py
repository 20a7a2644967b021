"""Ours: the trials that gradients save."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "checks.gradients.trials_needed",
        seeds=10,
        functions=smaller(("rosenbrock4",), ("hartmann6", "rosenbrock4", "kernel ridge")),
        n_trials=smaller(4, 50),
    )
