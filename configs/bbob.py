"""Ours: long runs on the BBOB functions, beside CMA-ES, TPE and random search."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    config = compared(
        size,
        "bbob.long_runs",
        seeds=1,
        one_task="f1",
        tasks=("all",),
        all_tasks=("all",),
        peers=("cma_es", "optuna_tpe", "random"),
        first_seed=11,  # the instance; defaults were chosen on instance 1
    )
    config.seeds = 1  # at every size
    return config
