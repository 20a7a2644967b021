"""Ours: whether the intervals of recommend and confirm hold."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(size, "checks.intervals.coverage", seeds=100, n_trials=smaller(12, 30))
