"""What a proposer asks of the maximiser."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.core.history import KernelFit
from lazygp_jax.search.surrogates.training import TrainingData


class Frame(NamedTuple):
    """Coordinates that are turned and zoomed."""

    centre: np.ndarray
    into: np.ndarray

    def encode(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) @ self.into


class Move(NamedTuple):
    """A box to search, and the model to search it with."""

    lower: np.ndarray
    upper: np.ndarray
    data: TrainingData
    fit: KernelFit
    margin: float = 0.0  # the least improvement that counts
    explore: bool = False  # go by a wide confidence bound instead
    frame: Frame | None = None  # the coordinates of the data, if they are the proposer's own
    points: np.ndarray | None = None  # in a frame, the choice is among these, with no climb
