"""The output warp: a monotone map that makes results look like draws from a GP.

It works on gaps, a result's distance from the best so far, which are never negative. A gap g
becomes log(1 + g / offset), standardised. A large offset is the identity in all but name; a small
one spreads out the good results and squashes the bad ones.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Warp(NamedTuple):
    offset: ArrayLike | None  # None only standardises
    centre: ArrayLike = 0.0
    spread: ArrayLike = 1.0

    def forward(self, gap: Array) -> Array:
        bent = gap if self.offset is None else jnp.log1p(gap / self.offset)
        return (bent - self.centre) / self.spread

    def extended(self, gap: Array) -> Array:
        """`forward`, continued in a straight line to the negative gaps that a limit can have."""
        nearest = jnp.maximum(gap, 0)
        return self.forward(nearest) + self.slope(nearest) * (gap - nearest)

    def slope(self, gap: Array) -> Array:
        return (
            jnp.ones_like(gap) if self.offset is None else 1 / (gap + self.offset)
        ) / self.spread

    def inverse(self, warped: Array) -> Array:
        bent = warped * self.spread + self.centre
        return bent if self.offset is None else jnp.expm1(bent) * self.offset

    def standardised(self, gap: Array, counted: Array) -> Warp:
        """This warp, set so that the `counted` gaps come out with mean 0 and deviation 1."""
        bent = Warp(self.offset).forward(gap)
        centre = jnp.mean(bent, where=counted)
        variance = jnp.mean((bent - centre) ** 2, where=counted)
        return Warp(self.offset, centre, jnp.sqrt(jnp.where(variance > 0, variance, 1)))

    def targets(self, gap: Array, slopes: ArrayLike | None, is_value: Array) -> Array:
        """A GP's y: warped gaps where `is_value`, and elsewhere `slopes` by the chain rule."""
        if slopes is None:
            return self.forward(gap)
        return jnp.where(is_value, self.forward(gap), self.slope(gap) * slopes)
