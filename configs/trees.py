"""Ours: conditional spaces under a choice of learner, beside SMAC and TPE."""

from ml_collections import ConfigDict

from configs._headlines import beside_peers


def get_config(size: str) -> ConfigDict:
    return beside_peers(size, "goal", "iaml_super/40981", ("smac", "optuna_tpe", "random"))
