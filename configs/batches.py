"""Ours: the lazy GP paper's batch of local maxima, beside our default."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "checks.batches.ratios",
        seeds=10,
        functions=smaller(("branin",), ("branin", "levy5", "hartmann6", "rosenbrock4", "ackley10")),
        rounds=smaller(2, 8),
        width=8,
    )
