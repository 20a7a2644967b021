"""Lazy GP, Fig. 4: the negative Levy function in two dimensions."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(size, "papers.lazy_gp.illustrations.surface", resolution=BySize(21, 121, 201))
