"""Shields the search from the user's `numpy.seterr`. This loads no JAX."""

from __future__ import annotations

import numpy as np


def as_usual() -> np.errstate:
    """NumPy's defaults, for a block or, as a decorator, for a function."""
    return np.errstate(all="warn", under="ignore")
