"""Ours: how soon the dashboard shows a large study."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(
        size,
        "timed.dashboard.times",
        overview_trials=smaller((20,), (5000, 100_000)),
        slice_trials=smaller(20, 1000),
        repeats=smaller(1, 5),
    )
