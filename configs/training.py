"""Ours: a Flax job tuned against the clock, beside TPE with Hyperband."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "timed.training.race",
        seeds=6,
        tuners=("lazygp",),
        seconds=smaller((1.0,), (5.0, 10.0, 15.0)),
    )
