"""Ours: what an outage costs a search."""

from ml_collections import ConfigDict

from configs._benchmarks import adjustable


def get_config(size: str) -> ConfigDict:
    return adjustable(size, "checks.failures.outages", seeds=6)
