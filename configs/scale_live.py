"""Ours: tuning small for a full-size run, on jobs that really train."""

from ml_collections import ConfigDict

from configs import BySize
from configs._benchmarks import adjustable, smaller


def get_config(size: str) -> ConfigDict:
    return adjustable(
        size,
        "scaling.live.regret",
        seeds=6,
        strategy="gp",
        tasks=BySize(("length",), ("aside",), ("development", "aside")),
        budgets=smaller((2,), (2, 3, 5)),
        peers=("tpe_halving", "tpe_median", "copied_64", "copied_16", "copied_4"),
    )
