"""Lazy GP, Table I: naive and lazy search of Levy-5, from 1 and from 100 starting points."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.levy.table1",
        arms=("naive", "lazy", "lazy_rescaled", "default"),
        starting_points=(1, 100),
        n_iterations=BySize(8, 300, 1000),
        xi=0.01,  # in standard deviations of the results; the paper does not give its value
        seeds=BySize(1, 10, 10),
    )
