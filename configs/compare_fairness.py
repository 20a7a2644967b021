"""Ours: whether comparisons of made-up methods are fair, and their intervals hold."""

from ml_collections import ConfigDict

from configs._benchmarks import adjustable, smaller


def get_config(size: str) -> ConfigDict:
    return adjustable(
        size,
        "comparing.fairness.check",
        seeds=200,
        unequal_seeds=60,
        steps_each=smaller(30, 120),
        confirm_seeds=smaller(2, 6),
    )
