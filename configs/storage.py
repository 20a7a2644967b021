"""Ours: what keeping a study in a directory costs."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(
        size,
        "timed.storage.costs",
        n_trials=smaller(20, 1000),
        opened=smaller((100,), (10_000, 100_000)),
        steps=smaller(2, 40),
        repeats=smaller(1, 5),
        folder="",  # on the disk to measure; by default, the temporary folder
    )
