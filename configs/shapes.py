"""Ours: early stopping on made-up curves that mislead."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "compute.shapes",
        seeds=18,
        one_task="plain",
        tasks=("held_out", "development"),
        tuners=("lazygp_resumable", "lazygp", "lazygp_no_stopping"),
    )
