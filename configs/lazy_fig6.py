"""Lazy GP, Fig. 6: time and iterations against the lag between refits, on Levy-5."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.levy.fig6",
        lags=BySize(
            ("1", "3", "inf"),
            ("1", "3", "10", "inf", "default"),
            ("1", "2", "3", "5", "10", "20", "inf", "default"),
        ),
        n_starting_points=BySize(20, 200, 200),
        n_iterations=BySize(8, 200, 1000),
        goal=-0.21,
        seeds=BySize(1, 3, 5),
    )
