"""Lazy GP, Table II and Fig. 1: LeNet-5 with dropout on MNIST, and the time an iteration."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.networks.lenet",
        arms=("naive", "lazy", "default"),
        rounds=BySize(3, 1000, 1000),
        n_train=BySize(48, 4500, 60_000),
        n_test=BySize(16, 10_000, 10_000),
        shrink=BySize(2, 2, 1),
        cross_validate=BySize(True, False, True),  # or else hold out one fold
        folds=BySize(3, 4, 3),
        epochs=BySize(1, 2, 10),
        batch_size=BySize(16, 32, 128),
        seeds=BySize(1, 2, 3),
    )
