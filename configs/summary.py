"""Ours: a study's summary, checked against runs on fresh seeds."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(
        size, "checks.intervals.summary", n_trials=smaller(30, 80), fresh_seeds=smaller(1, 50)
    )
