"""Lazy GP, Fig. 5: the time of a step, naive (LAPACK) against lazy."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.timing.fig5",
        arms=("naive", "lazy", "default"),
        n_points=BySize(20, 1000, 1000),
        step_sizes=BySize((20,), (100, 250, 500, 1000), (50, 100, 250, 500, 750, 1000)),
        seeds=BySize(1, 3, 5),
    )
