"""Ours: tuning small for a large language model, on published grids."""

from ml_collections import ConfigDict

from configs import BySize
from configs._benchmarks import adjustable


def get_config(size: str) -> ConfigDict:
    return adjustable(
        size,
        "scaling.published.regret",
        seeds=6,
        strategy="gp",
        tasks=BySize(("moe_tokens",), ("aside",), ("development", "aside")),
        budgets=(2,),
        peers=("tpe_smallest", "copied_smallest", "tpe_largest", "copied_largest"),
    )
