"""Which coordinates of a point are active, given the values of their parents."""

from __future__ import annotations

from typing import NamedTuple

from lazygp_jax.numerics.arrays import AnyArray, namespace


class Conditions(NamedTuple):
    """Condition c holds if coordinate `parent[c]` lies in one of its intervals."""

    parent: AnyArray  # [c]
    low: AnyArray  # [c, intervals], like `high`
    high: AnyArray
    needs: AnyArray  # [d, c]: the conditions of each coordinate, and of its ancestors
    resting: AnyArray  # [d]: where an inactive coordinate is put, so that it adds no distance

    def is_active(self, x: AnyArray) -> AnyArray:
        """A mask like x [..., d]."""
        value = x[..., self.parent, None]
        holds = ((value >= self.low) & (value <= self.high)).any(-1)
        return (holds[..., None, :] | ~self.needs).all(-1)

    def masked(self, x: AnyArray) -> AnyArray:
        return namespace(x, self.resting).where(self.is_active(x), x, self.resting)
