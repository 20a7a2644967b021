"""Ours: real learning curves with four simulated workers, beside Optuna's pruners."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "curves.regret",
        seeds=6,
        one_task="lcbench/adult",
        peers=("tpe_hyperband", "tpe_halving", "random_halving"),
        workers=4,
    )
