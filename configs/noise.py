"""Ours: noisy reinforcement learning, beside TPE and reruns."""

from ml_collections import ConfigDict

from configs._benchmarks import compared


def get_config(size: str) -> ConfigDict:
    return compared(
        size,
        "noise.regret",
        seeds=8,
        one_task="cc_mountain_car",
        tuners=("lazygp_repeats", "lazygp"),
        peers=("TPE", "TPE with reruns", "random with reruns"),
    )
