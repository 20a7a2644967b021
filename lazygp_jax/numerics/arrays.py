"""For pure functions that serve NumPy and JAX alike, so that a study can run them without JAX."""

from __future__ import annotations

from typing import Any

import numpy as np

AnyArray = Any


class _Buffer(np.ndarray):
    """Marks memory that `extended` has set aside."""


def namespace(*arrays: AnyArray) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic | float | int):
            return array.__array_namespace__()
    return np


def extended(array: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`array` with new rows after it, in amortised constant time. Extend only the latest result."""
    buffer, size = array.base, len(array) + len(new)
    if not (isinstance(buffer, _Buffer) and len(buffer) >= size):
        buffer = _Buffer((2 * size, *array.shape[1:]), array.dtype)
        buffer[: len(array)] = array
    buffer[len(array) : size] = new
    return np.ndarray((size, *array.shape[1:]), array.dtype, buffer)


def padded(array: np.ndarray, length: int, dtype: Any, fill: float = 0) -> np.ndarray:
    out = np.full((length, *array.shape[1:]), fill, dtype)
    out[: len(array)] = array
    return out
