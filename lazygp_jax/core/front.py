"""The Pareto front of a growing set of results."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_AT_ONCE = 256  # new results that are compared with each other


def _beaten(losses: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """For each row of `losses`, whether a rival is as good in all columns and better in one."""
    as_good = np.ones((len(losses), len(rivals)), bool)
    better = np.zeros_like(as_good)
    for own, theirs in zip(losses.T, rivals.T, strict=True):
        as_good &= theirs <= own[:, None]
        better |= theirs < own[:, None]
    return np.asarray((as_good & better).any(1))


class Front:
    """Results are compared when the front is asked for, and only once."""

    def __init__(self, n_objectives: int) -> None:
        self._ids = np.empty(0, int)
        self._losses = np.empty((0, n_objectives))
        self._new_ids: list[int] = []
        self._new_losses: list[float] = []

    def add(self, trial_id: int, losses: Sequence[float]) -> None:
        self._new_ids.append(trial_id)
        self._new_losses += losses

    def ids(self) -> list[int]:
        """In the order of the first loss."""
        ids = self._ids
        losses = self._losses
        new_ids = np.array(self._new_ids, int)
        new_losses = np.reshape(self._new_losses, (-1, losses.shape[1]))
        for start in range(0, len(new_ids), _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            batch = new_losses[rows]
            enters = ~(_beaten(batch, losses) | _beaten(batch, batch))
            stays = ~_beaten(losses, batch[enters])
            ids = np.concatenate([ids[stays], new_ids[rows][enters]])
            losses = np.concatenate([losses[stays], batch[enters]])
        self._ids = ids
        self._losses = losses
        self._new_ids = []
        self._new_losses = []
        return ids[np.lexsort(losses.T[::-1])].tolist()
