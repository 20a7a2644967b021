"""Ours: Pareto fronts of two and three objectives, beside Optuna's samplers."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "goals.fronts",
        seeds=5,
        one_task="zdt/2",
        peers=("optuna_gp", "optuna_tpe", "random"),
    )
