"""A Cholesky factor L, stored so that solving with it is nothing but matrix products.

L is cut into panels of rows. With D a panel's diagonal block and B what lies to its left, forward
substitution is v[panel] = D⁻¹(rhs[panel] - B v[before]), so a panel stores B and D⁻¹.
That reads the lower triangle once. JAX's own triangular solve copies the whole square first, and a
full inverse factor has to be read twice for each append.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax.numerics.linalg import matmul, solve_lower

_MOST_PANELS = 8  # more would read less of the upper triangle, but compile for longer
_LEAST_ROWS = 256


class Panel(NamedTuple):
    left: Array
    inverse: Array

    @property
    def rows(self) -> slice:
        height, start = self.left.shape
        return slice(start, start + height)


Factor = tuple[Panel, ...]


def from_cholesky(lower: Array) -> Factor:
    n = len(lower)
    height = max(_LEAST_ROWS, -(-n // _MOST_PANELS))
    panels = []
    for start in range(0, n, height):
        rows = slice(start, start + height)
        block = lower[rows, rows]
        eye = jnp.eye(len(block), dtype=lower.dtype)
        inverse = solve_lower(block, eye)
        panels.append(Panel(lower[rows, :start], inverse))
    return tuple(panels)


def solve(factor: Factor, rhs: Array) -> Array:
    """L⁻¹ rhs, for a vector or for columns."""
    solved = matmul(factor[0].inverse, rhs[factor[0].rows])
    for panel in factor[1:]:
        rest = rhs[panel.rows] - matmul(panel.left, solved)
        solved = jnp.concatenate([solved, matmul(panel.inverse, rest)])
    return solved


def solve_transposed(factor: Factor, rhs: Array) -> Array:
    """L⁻ᵀ rhs."""
    return jax.linear_transpose(functools.partial(solve, factor), rhs)(rhs)[0]


def diagonal(factor: Factor) -> Array:
    return 1 / jnp.concatenate([jnp.diagonal(panel.inverse) for panel in factor])


def set_row(factor: Factor, index: Array, row: Array, pivot: Array) -> Factor:
    """Make row `index` of L hold `row`, which is zero from `index` on, and `pivot` on the diagonal.

    Later rows become meaningless, but stay finite.
    """
    height = len(factor[0].inverse)

    def weights(panel: Panel) -> Array:
        return jnp.pad(matmul(row[panel.rows], panel.inverse), (0, height - len(panel.inverse)))

    holder, place = jnp.divmod(index, height)
    branches = [functools.partial(weights, panel) for panel in factor]
    inverse_row = ((jnp.arange(height) == place) - jax.lax.switch(holder, branches)) / pivot

    def put(block: Array, values: Array, number: int) -> Array:
        target = jnp.where(holder == number, place, height)
        return block.at[target].set(values[: block.shape[1]], mode="drop")

    return tuple(
        Panel(put(panel.left, row, i), put(panel.inverse, inverse_row, i))
        for i, panel in enumerate(factor)
    )
