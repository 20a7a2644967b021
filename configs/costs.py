"""Ours: published sweeps whose runs differ in cost, beside Optuna's pruners."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "compute.costs",
        seeds=16,
        one_task="mnli_deberta_v3",
        tasks=("development", "held_out"),
        tuners=("lazygp_resumable", "lazygp"),
        peers=("random_halving", "tpe_halving", "tpe_hyperband"),
    )
