"""HOAG on MNIST: a penalty for each weight, against the best single penalty."""

from ml_collections import ConfigDict

from configs import BySize, sized

_ARMS = ("single", "paper", "default")


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.hoag.mnist.penalty_a_weight",
        arms=BySize(("default",), _ARMS, _ARMS),
        seeds=BySize(1, 2, 10),
        rows=BySize(300, 30_000, 70_000),  # in the three splits together
        steps=BySize(2, 30, 100),
        max_iterations=100,  # of each solve, with a penalty for each weight
    )
