"""Ours: what each feature adds to the time of a step."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(size, "timed.features.step_times", step_sizes=smaller((10,), (100, 1000)))
