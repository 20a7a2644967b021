"""Ours: HOAG on 20 Newsgroups, beside a grid of scikit-learn's fits."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(
        size, "timed.hoag.beside_a_grid", rows=smaller(60, 18_846), repeats=smaller(1, 3)
    )
