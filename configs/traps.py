"""Ours: how soon a search of Levy-5 gets past its local minima."""

from ml_collections import ConfigDict

from configs._benchmarks import adjustable, smaller


def get_config(size: str) -> ConfigDict:
    return adjustable(size, "checks.failures.traps", seeds=10, goal=0.01, n_trials=smaller(5, 611))
