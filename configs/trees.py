"""Ours: conditional spaces under a choice of learner, beside SMAC and TPE."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "goals.trees",
        seeds=10,
        one_task="iaml_super/40981",
        peers=("smac", "optuna_tpe", "random"),
    )
