"""Ours: jobs that really train, beside Optuna's samplers and pruners."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "compute.live",
        seeds=6,
        one_task="mountain",
        tuners=("lazygp_resumable", "lazygp"),
        peers=("random_halving", "tpe_halving", "tpe_hyperband", "tpe_median"),
        workers=1,
    )
