"""Ours: Pareto fronts of two and three objectives, beside Optuna's samplers."""

from ml_collections import ConfigDict

from configs._headlines import beside_peers


def get_config(size: str) -> ConfigDict:
    return beside_peers(size, "goal", "zdt/2", ("optuna_gp", "optuna_tpe", "random"))
