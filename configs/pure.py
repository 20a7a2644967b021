"""Ours: the pure functions of bo alone, beside a Study."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "checks.core.beside_a_study",
        seeds=10,
        functions=smaller(("branin",), ("branin", "rosenbrock4")),
        n_trials=smaller(4, 50),
    )
