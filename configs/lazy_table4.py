"""Lazy GP, Table IV: ResNet-32 on CIFAR-10, 20 trials at a time."""

from ml_collections import ConfigDict

from configs import BySize, sized


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.networks.resnet_in_rounds",
        arms=("lazy", "default"),
        rounds=BySize(2, 2, 300),
        width=BySize(3, 20, 20),
        depth=BySize(8, 32, 32),
        prefer_subset=BySize(True, True, False),
        n_train=BySize(8, 24, 50_000),
        n_test=BySize(4, 96, 10_000),
        folds=BySize(2, 3, 3),
        epochs=BySize(1, 1, 10),
        batch_size=BySize(4, 8, 128),
        seeds=BySize(1, 1, 3),
    )
