"""HOAG, Figs. 2 and 3: tolerance sequences, and grid, random, GP and iterative rivals."""

from ml_collections import ConfigDict

from configs import BySize, sized

_DATASETS = ("20news", "real-sim", "parkinsons")
_PAPER_ARMS = ("exponential", "quadratic", "cubic", "exact", "grid", "random", "gp", "iterdiff")
_ARMS = (*_PAPER_ARMS, "default", "study")


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.hoag.against_time.against_time",
        datasets=BySize(("parkinsons",), _DATASETS, _DATASETS),
        arms=BySize(_PAPER_ARMS, _ARMS, _ARMS),
        seeds=BySize(1, 2, 10),
        rows=BySize(120, 100_000, 100_000),  # at most, in the three splits together
        trials=BySize(3, 10, 10),  # a rival's, for each hyperparameter
        steps=BySize(3, 100, 300),
        seconds=BySize(10.0, 10.0, 600.0),  # the limit on each run of the paper's HOAG
        max_iterations=100,
        rival_tolerance=1e-12,
    )
