"""AccSMBO, Fig. 3: accurate against approximate fitting of gradients, on a rippled bowl."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.accsmbo.gradient_fit.gradient_fit",
        dimensions=BySize((1,), (1, 2, 3), (1, 2, 3)),
        n_points=8,  # for each dimension
        ripple_height=0.15,
        ripple_frequency=8.0,
        seeds=BySize(2, 20, 20),
    )
