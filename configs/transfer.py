"""Ours: a head start from earlier studies, related or not."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "transfer.regret",
        seeds=8,
        one_task="deepar/solar",
        tuners=("lazygp", "lazygp_cold", "lazygp_unrelated", "lazygp_reversed"),
        peers=("TPE, with their best params enqueued",),
    )
