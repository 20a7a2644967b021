"""Ours: what a right prior gains, and a wrong one costs."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "checks.priors.ratios",
        seeds=6,
        functions=smaller(("branin",), ("branin", "levy5", "hartmann6", "rosenbrock4", "ackley10")),
        right_trials=smaller(3, 15),
        wrong_trials=smaller(4, 100),
    )
