"""Ours: real learning curves with four simulated workers, beside Hyperband."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "curves.regret",
        seeds=2,
        one_task="lcbench/adult",
        peers=("tpe_hyperband",),
        workers=4,
    )
