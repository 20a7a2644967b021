"""Ours: the best result under a limit on a metric, beside Optuna's samplers."""

from ml_collections import ConfigDict

from configs._headlines import beside_peers


def get_config(size: str) -> ConfigDict:
    return beside_peers(size, "goal", "gardner/2", ("optuna_gp", "optuna_tpe", "random"))
