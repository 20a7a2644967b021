"""Small operations that the solvers share."""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def dot(a: Array, b: Array) -> Array:
    # Unlike vdot, this fuses with its operands, and a TPU does not round it to bfloat16.
    return jnp.sum(a * b)


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
