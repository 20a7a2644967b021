"""Lazy GP, Tables III and IV: ResNet on CIFAR-10, one trial at a time and in batches."""

from ml_collections import ConfigDict

from configs import BySize, sized

_ARMS = ("naive", "lazy", "default", "lazy_batch", "default_batch")


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.lazy_gp.networks.resnet",
        arms=BySize(("naive", "lazy_batch", "default_batch"), _ARMS, _ARMS),
        rounds=BySize(2, 300, 300),
        batch_rounds=BySize(2, 35, 300),
        width=BySize(3, 20, 20),
        depth=BySize(8, 8, 32),
        channels=BySize(2, 8, 16),
        prefer_subset=BySize(True, True, False),
        n_train=BySize(8, 4000, 50_000),
        n_test=BySize(4, 1000, 10_000),
        shrink=BySize(4, 4, 1),
        cross_validate=BySize(False, False, True),  # or else hold out one fold
        folds=BySize(2, 4, 3),
        epochs=BySize(1, 3, 10),
        batch_size=BySize(4, 32, 128),
        seeds=BySize(1, 2, 3),
    )
