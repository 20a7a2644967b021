"""Ours: test functions and real tables, beside Optuna's samplers."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "regret.ratios",
        seeds=10,
        one_task="branin",
        tasks=("standard", "extra"),
        all_tasks=("standard", "extra"),
        peers=("optuna_gp", "optuna_tpe", "random"),
        workers=1,
    )
