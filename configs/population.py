"""Ours: a Trainable's epochs a second, beside a vmap loop and Optuna."""

from ml_collections import ConfigDict

from configs._benchmarks import benchmark, smaller


def get_config(size: str) -> ConfigDict:
    return benchmark(
        size,
        "timed.population.rates",
        budgets=smaller((2,), (64, 192)),
        epochs=smaller(2, 20),
        width=smaller(2, 16),
        free_trials=smaller(4, 1000),
        free_width=smaller(2, 256),
        free_seeds=smaller(1, 5),
    )
