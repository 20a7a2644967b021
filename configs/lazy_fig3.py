"""Lazy GP, Fig. 3: expected improvement, its maximum and all its local maxima."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.illustrations.local_maxima",
        seed=0,
        n_points=12,
        xi=0.01,
        n_starts=64,
        resolution=BySize(401, 2001, 2001),
    )
