"""Ours: the time and memory of a step from 10 to 100,000 trials, beside Optuna's samplers."""

from ml_collections import ConfigDict

from configs import BySize, sized

_SIZES = (10, 100, 1000, 10_000, 100_000)


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "benchmarks.headlines.scale",
        step_sizes=BySize((10,), _SIZES[:-1], _SIZES),
        peers=BySize(("optuna_tpe",), ("optuna_tpe",), ("optuna_tpe", "optuna_gp")),
    )
