"""Ours: each heuristic of the search, switched off in turn."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller

_CASES = (
    "escapes",
    "design",
    "warp",
    "kernel_priors",
    "success",
    "trust_region",
    "margin",
    "random_trials",
)


def get_config(size: str) -> ConfigDict:
    return seeded(
        size,
        "checks.ablations.ratios",
        seeds=9,
        first_seed=100,
        cases=smaller(("warp",), _CASES),
        suites=("real", "functions", "late", "long", "stopping"),
        tasks=smaller(("lcbench/higgs",), ("all",)),
    )
