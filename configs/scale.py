"""Ours: a quicker form of speed, with one round."""

from ml_collections import ConfigDict

from configs import BySize
from configs._benchmarks import benchmark


def get_config(size: str) -> ConfigDict:
    return benchmark(
        size,
        "timed.speed.step_times",
        step_sizes=BySize((10,), (10, 100, 1000, 10_000), (10, 100, 1000, 10_000, 100_000)),
        tuners=("lazygp",),
        peers=BySize(("optuna_tpe",), ("optuna_tpe",), ("optuna_tpe", "optuna_gp")),
        rounds=1,
    )
