"""How results become regrets, and regrets a score."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

LEAST_REGRET = 0.01


def geometric_mean(values: Any, axis: Any = None) -> Any:
    return np.exp(np.mean(np.log(values), axis=axis))


def relative_regret(loss: Any, best: float, median: float, floor: float = LEAST_REGRET) -> Any:
    """The gap to the best loss, as a share of the median run's, from `floor` to 1."""
    return np.clip((loss - best) / (median - best), floor, 1)


def budget_to_match(regrets: np.ndarray, goal: float, unit: int = 1) -> str:
    """When a curve with one regret for each `unit` of budget first reaches `goal`."""
    reached = np.flatnonzero(regrets <= goal)
    if len(reached) == 0:
        return f"over {unit * len(regrets):,}"
    return f"{unit * (reached[0] + 1):,}"


def task_seed(task: str, seed: int) -> int:
    """Tasks of one table share their points, so one seed would give them all the same start."""
    return zlib.crc32(f"{task} {seed}".encode())
