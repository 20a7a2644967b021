"""AccSMBO with and without each of its two ideas. The paper has no such table."""

from ml_collections import ConfigDict

from configs import BySize
from configs._accsmbo import penalty_search

_DATASETS = ("pc4", "rcv1", "real-sim")
_ARMS = ("accsmbo", "gradients_only", "prior_only", "neither", "peaks", "neither_log")


def get_config(size: str) -> ConfigDict:
    return penalty_search(size, BySize(("pc4",), _DATASETS, _DATASETS), _ARMS, cpu_seeds=5)
