"""What the configs of our own results have in common.

The size `cpu` gives the table in the docs, and `paper` has more seeds and tasks. The size `smoke`
only shows that it runs.
"""

from typing import Any

from ml_collections import ConfigDict

from configs import BySize, sized

_PAPER_SEEDS = 10


def smaller(smoke: Any, whole: Any) -> BySize:
    return BySize(smoke, whole, whole)


def benchmark(size: str, experiment: str, **fields: Any) -> ConfigDict:
    """`experiment` is "module.function" within experiments/benchmarks/."""
    return sized(size, f"benchmarks.{experiment}", **fields)


def seeded(size: str, experiment: str, seeds: int, **fields: Any) -> ConfigDict:
    common = {"seeds": BySize(1, seeds, max(seeds, _PAPER_SEEDS)), "first_seed": 0}
    return benchmark(size, experiment, **common | fields)


def adjustable(size: str, experiment: str, seeds: int, **fields: Any) -> ConfigDict:
    """Our tuner takes `settings`, each NAME=VALUE. At the smoke size it has no model."""
    common = {"strategy": smaller("random", "gp"), "settings": ()}
    return seeded(size, experiment, seeds, **common | fields)


def compared(
    size: str,
    experiment: str,
    *,
    seeds: int,
    one_task: str,
    tasks: tuple[str, ...] = ("held_out",),
    all_tasks: tuple[str, ...] = ("development", "held_out"),
    tuners: tuple[str, ...] = ("lazygp",),
    peers: tuple[str, ...] = (),
    **fields: Any,
) -> ConfigDict:
    """Tuners beside stored peers. Such a config takes --tuner."""
    common: dict[str, Any] = {
        "tasks": BySize((one_task,), tasks, all_tasks),
        "tuners": smaller(("lazygp",), tuners),
    }
    if peers:
        common["peers"] = peers
    return adjustable(size, experiment, seeds, **common | fields)
