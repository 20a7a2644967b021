"""Ours: the time and memory of a step from 10 to 100,000 trials, beside Optuna's samplers."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(
        size,
        "timed.speed.step_times",
        step_sizes=smaller((10,), (10, 100, 1000, 10_000, 100_000)),
        tuners=("lazygp",),
        peers=smaller(("optuna_tpe",), ("optuna_tpe", "optuna_gp")),
        rounds=smaller(1, 3),
    )
