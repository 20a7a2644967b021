"""Ours: early stopping on real learning curves, beside Optuna's samplers and pruners."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "curves.regret",
        seeds=6,
        one_task="lcbench/adult",
        tuners=("lazygp", "lazygp_no_stopping"),
        peers=("optuna_gp", "tpe", "tpe_hyperband", "tpe_halving", "random_halving"),
        workers=1,
    )
