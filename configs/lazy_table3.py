"""Lazy GP, Table III: ResNet-32 on CIFAR-10."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.networks.resnet",
        arms=("naive", "lazy", "default"),
        rounds=BySize(2, 7, 300),
        width=1,
        depth=BySize(8, 32, 32),
        prefer_subset=BySize(True, True, False),
        n_train=BySize(8, 48, 50_000),
        n_test=BySize(4, 96, 10_000),
        folds=BySize(2, 3, 3),
        epochs=BySize(1, 1, 10),
        batch_size=BySize(4, 8, 128),
        seeds=BySize(1, 1, 3),
    )
