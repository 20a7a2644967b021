"""Ours: how many trials fail, where half of the space does."""

from ml_collections import ConfigDict

from configs._benchmarks import adjustable


def get_config(size: str) -> ConfigDict:
    return adjustable(size, "checks.failures.regions", seeds=6)
