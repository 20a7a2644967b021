"""For pure functions that serve NumPy and JAX alike, so that a study can run them without JAX."""

from __future__ import annotations

from typing import Any

import numpy as np

AnyArray = Any


def namespace(*arrays: AnyArray) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic | float | int):
            return array.__array_namespace__()
    return np


def padded(array: np.ndarray, length: int, dtype: Any, fill: float = 0) -> np.ndarray:
    out = np.full((length, *array.shape[1:]), fill, dtype)
    out[: len(array)] = array
    return out
