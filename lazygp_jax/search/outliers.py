"""Where diverged results begin, for those who draw them."""

from __future__ import annotations

import numpy as np

from lazygp_jax.bo import scaling


def find(gap: np.ndarray, opening: int) -> scaling.Scale | None:
    """None if no result has diverged. Otherwise those beyond the scale's `edge` have."""
    with np.errstate(over="ignore"):
        scale = scaling.fit(gap, opening)
    return scale if np.isfinite(scale.edge) else None
