"""Ours: starting from a config that works, from a bad one, and from a wrong guess."""

from ml_collections import ConfigDict

from configs._benchmarks import compared, smaller


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "starting.defaults.regret",
        seeds=6,
        one_task="misleading",
        tasks=("aside",),
        all_tasks=("development", "aside"),
        cases=smaller(("usual",), ("usual", "bad", "around")),
        peers=("tpe_halving", "random_halving", "tpe_median"),
    )
