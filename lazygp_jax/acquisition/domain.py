"""Where the acquisition may look: a box, in which some dimensions allow only a grid."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax.numerics.arrays import AnyArray, namespace
from lazygp_jax.numerics.conditions import Conditions


class Domain(NamedTuple):
    """All fields are [d]. On a grid, coordinate x is level (g(x * stretch + shift) - first) / step,
    where g is 10^ on a log scale and otherwise nothing."""

    lower: Array
    upper: Array
    levels: Array  # how many values a dimension has; 0 for a continuum
    categorical: Array
    log: Array
    shift: Array
    stretch: Array
    first: Array
    step: Array
    conditions: Conditions | None = None

    def is_active(self, x: Array) -> Array:
        return jnp.ones(x.shape, bool) if self.conditions is None else self.conditions.is_active(x)

    def snap(self, x: AnyArray) -> AnyArray:
        """The nearest allowed point, so that the kernel never sees one that cannot be tried."""
        xp = namespace(x, self.lower)
        x = xp.clip(x, self.lower, self.upper)
        scaled = x * self.stretch + self.shift
        value = xp.where(self.log, 10 ** xp.where(self.log, scaled, 0), scaled)
        level = xp.clip(xp.round((value - self.first) / self.step), 0, self.levels - 1)
        value = self.first + level * self.step
        scaled = xp.where(self.log, xp.log10(xp.where(value > 0, value, 1)), value)
        x = xp.where(self.levels > 0, (scaled - self.shift) / self.stretch, x)
        return x if self.conditions is None else self.conditions.masked(x)


def box(lower: ArrayLike, upper: ArrayLike, integer: ArrayLike = False) -> Domain:
    """The box [lower, upper], with whole numbers only in the dimensions that `integer` marks."""
    lower, upper = jnp.broadcast_arrays(
        *(jnp.array(side, ndmin=1) * 1.0 for side in (lower, upper))
    )
    zero, no = jnp.zeros_like(lower), jnp.zeros(lower.shape, bool)
    first = jnp.ceil(lower)
    levels = jnp.where(jnp.asarray(integer), jnp.floor(upper) - first + 1, 0)
    return Domain(lower, upper, levels, no, no, zero, zero + 1, first, zero + 1)
