"""Lazy GP, Table II and Fig. 1: LeNet-5 with dropout on MNIST, and the time an iteration."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.networks.lenet",
        arms=("naive", "lazy", "default"),
        rounds=BySize(3, 30, 1000),
        width=1,
        n_train=BySize(48, 1536, 60_000),
        n_test=BySize(16, 1000, 10_000),
        folds=3,
        epochs=BySize(1, 4, 10),
        batch_size=BySize(16, 32, 128),
        seeds=BySize(1, 3, 3),
    )
