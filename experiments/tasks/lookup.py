"""Tables of real runs, read as functions on the unit cube."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from lazygp_jax import Float

_REUSE_PENALTY = 100  # more than any squared distance in the cube
_LOGGED_IN_LCBENCH = ["batch_size", "learning_rate", "max_units"]


def cube(dimensions: int) -> dict[str, Float]:
    return {f"x{i}": Float(0, 1) for i in range(dimensions)}


def point(params: Mapping[str, float]) -> np.ndarray:
    return np.array([*params.values()])


def scaled_by_range(x: np.ndarray) -> np.ndarray:
    return (x - x.min(0)) / np.ptp(x, axis=0)


def scaled_by_rank(x: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata

    return (rankdata(x, axis=0) - 0.5) / len(x)


class NearestUnused:
    """A point gets the nearest row not yet used, as reuse would make plateaus."""

    def __init__(self, x: np.ndarray) -> None:
        self._x = x
        self._used = np.zeros(len(x))

    def row(self, params: Mapping[str, float]) -> int:
        distances = ((self._x - point(params)) ** 2).sum(1)
        nearest = int(np.argmin(distances + _REUSE_PENALTY * self._used))
        self._used[nearest] += 1
        return nearest


def lcbench(data_dir: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """LCBench's points in the cube, and by task their losses [run, epoch], from epoch 0."""
    table = np.load(data_dir / "hpo/lc_lcbench.npz")
    logged = np.isin(table["param_names"], _LOGGED_IN_LCBENCH)
    x = np.where(logged, np.log(table["X"]), table["X"])
    curves = dict(zip(table["tasks"].tolist(), table["val_cross_entropy"], strict=True))
    return scaled_by_range(x), curves
