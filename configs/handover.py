"""Ours: the default beside the exact GP alone, after 200 and 300 trials."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    config = compared(
        size,
        "handover.ratios",
        seeds=3,
        one_task="f1",
        tasks=("bbob", "tables"),
        all_tasks=("bbob", "tables"),
        first_seed=11,  # also the BBOB instance; defaults were chosen on instances 1 to 3
    )
    config.tuners = ("lazygp", "lazygp_exact")  # at every size
    return config
