"""Ours: adding a row to a Cholesky factor, beside LAPACK."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(size, "timed.append.times", rows=smaller(64, 4096), rounds=smaller(1, 3))
