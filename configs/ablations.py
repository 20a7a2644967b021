"""Ours: each heuristic of the search, switched off in turn."""

from ml_collections import ConfigDict

from configs._benchmarks import seeded, smaller

_CASES = (
    "escape",
    "latin_hypercube",
    "warp",
    "kernel_prior",
    "chance_of_success",
    "trust_region",
    "screening_margin",
    "screening",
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
