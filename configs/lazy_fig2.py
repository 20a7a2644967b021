"""Lazy GP, Fig. 2: the posterior of the 1D Levy function, with draws from it."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.illustrations.posterior",
        seed=0,
        n_points=12,
        n_draws=3,
        resolution=BySize(101, 401, 401),
    )
