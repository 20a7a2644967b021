"""What a proposer asks of the maximiser."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.core.history import KernelFit
from lazygp_jax.search.surrogates.training import TrainingData


class Frame(NamedTuple):
    """Coordinates in which a region is a box: x @ into + shift, which `back` undoes."""

    into: np.ndarray
    back: np.ndarray
    shift: np.ndarray

    def encode(self, x: np.ndarray) -> np.ndarray:
        return x @ self.into + self.shift

    def decode(self, y: np.ndarray) -> np.ndarray:
        return (y - self.shift) @ self.back


class Move(NamedTuple):
    """A box to search, and the model to search it with."""

    lower: np.ndarray
    upper: np.ndarray
    data: TrainingData
    fit: KernelFit
    margin: float = 0.0  # the least improvement that counts
    explore: bool = False  # go by a wide confidence bound instead
    is_local: bool = False  # the data are the proposer's own, and not the surrogate's
    frame: Frame | None = None  # the coordinates of the box and the data
    jitter: np.ndarray | None = None  # in a frame, this is added to the maxima
