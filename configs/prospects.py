"""Ours: whether the summary is right that more trials would pay, on real learning curves."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "checks.prospects.calibration",
        seeds=3,
        tasks=smaller(("lcbench/adult",), ("held_out",)),
        budgets=smaller((8,), (5, 15, 40)),  # in full runs' worth of epochs
    )
