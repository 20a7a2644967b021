"""Ours: LazyGPSearchCV beside scikit-learn's random search."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "search_cv.scores",
        seeds=5,
        datasets=smaller(("iris",), ("breast_cancer", "wine", "iris", "diabetes", "digits")),
        n_trials=smaller(3, 30),
    )
