"""Ours: AdamW, Lion and SGD, each tuned equally, on a network that really trains."""

from ml_collections import ConfigDict

from configs._benchmarks import adjustable, smaller


def get_config(size: str) -> ConfigDict:
    return adjustable(
        size,
        "comparing.optimizers.table",
        seeds=1,
        total_steps=smaller(120, 3000),
        confirm_seeds=smaller(2, 10),
    )
