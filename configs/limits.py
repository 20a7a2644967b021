"""Ours: the best result under a limit on a metric, beside Optuna's samplers."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "goals.limits",
        seeds=10,
        one_task="gardner/2",
        peers=("optuna_gp", "optuna_tpe", "random"),
    )
