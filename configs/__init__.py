"""One file an experiment. Each has `get_config(size)`, and its first line is shown by --list."""

from __future__ import annotations

from typing import Any

from ml_collections import ConfigDict

SIZES = ("smoke", "cpu", "paper")


class BySize:
    """A field's value at each size."""

    def __init__(self, smoke: Any, cpu: Any, paper: Any) -> None:
        self.values = dict(zip(SIZES, (smoke, cpu, paper), strict=True))


def sized(size: str, experiment: str, **fields: Any) -> ConfigDict:
    """The config at this size. `experiment` is "module.function" within experiments/."""
    chosen = {k: v.values[size] if isinstance(v, BySize) else v for k, v in fields.items()}
    return ConfigDict({"experiment": experiment, **chosen})
