"""Expected hypervolume improvement, over boxes that tile the region not yet dominated."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

_RATE = 1.8  # of the logistic distribution whose variance is about 1


def log_expected_improvement(
    moments: Sequence[tuple[Array, Array]], sides: Sequence[tuple[Array, Array]]
) -> Array:
    """The log of the volume that a point is expected to dominate, for independent objectives.

    Each objective has its mean and variance [m], and the two ends of its sides of the boxes [b].
    All are in the model's units, in which poor results count for less. A logistic distribution
    stands in for the normal: its integral is cheap, and does not underflow.
    """
    volumes = jnp.ones((), moments[0][0].dtype)
    for (mean, variance), (low, high) in zip(moments, sides, strict=True):
        scale = jnp.sqrt(variance)[:, None] / _RATE
        above, below = (jax.nn.softplus((end - mean[:, None]) / scale) for end in (high, low))
        volumes = volumes * (above - below) * scale
    return jnp.log(volumes.sum(axis=1) + jnp.finfo(volumes.dtype).tiny)
