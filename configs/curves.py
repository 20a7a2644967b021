"""Ours: early stopping on real learning curves, beside Optuna's samplers and pruners."""

from ml_collections import ConfigDict

from configs._headlines import beside_peers


def get_config(size: str) -> ConfigDict:
    return beside_peers(
        size,
        "learning_curves",
        "lcbench/adult",
        ("optuna_gp", "tpe", "tpe_hyperband", "tpe_halving", "random_halving"),
    )
