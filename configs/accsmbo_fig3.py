"""AccSMBO, Fig. 3: exact against multi-kernel fitting of gradients, on a rippled curve."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "accsmbo_figures.gradient_fit",
        n_points=6,
        ripple_height=0.15,
        ripple_frequency=8.0,
        seeds=BySize(2, 20, 20),
    )
