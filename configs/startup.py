"""Ours: whole processes, with a warm cache and an empty one, beside TPE."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(
        size,
        "timed.startup.processes",
        step_sizes=smaller((2,), (100, 1000)),
        rounds=smaller(1, 3),
    )
