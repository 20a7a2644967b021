"""Ours: how often a live run's forecast holds."""

from ml_collections import ConfigDict

from configs import BySize
from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "checks.forecasts.coverage",
        seeds=6,
        tasks=BySize(("cart",), ("held_out",), ("development", "held_out")),
        n_trials=smaller(12, 40),
    )
