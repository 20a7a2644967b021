"""Ours: whether the intervals of a study with scales hold, on made-up ladders."""

from ml_collections import ConfigDict

from configs import BySize
from configs._benchmarks import adjustable, smaller


def get_config(size: str) -> ConfigDict:
    return adjustable(
        size,
        "scaling.honesty.coverage",
        seeds=40,
        strategy="gp",
        tasks=BySize(("smooth",), ("aside",), ("development", "aside")),
        budgets=smaller((4,), (16,)),
    )
