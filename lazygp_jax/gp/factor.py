"""A Cholesky factor L, stored so that solving with it is nothing but matrix products.

L is cut into panels of rows. With D a panel's diagonal block and B what lies to its left, the panel
stores D⁻¹[-B | I], so forward substitution is v[panel] = stored @ [v[before], rhs[panel]].
That reads the lower triangle once. JAX's own triangular solve copies the whole square first, and a
full inverse factor has to be read twice for each append.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax.gp.kernels import matmul

Factor = tuple[Array, ...]

_MOST_PANELS = 8  # more would read less of the upper triangle, but compile for longer
_LEAST_ROWS = 256


def _start(panel: Array) -> int:
    return panel.shape[1] - panel.shape[0]


def from_cholesky(lower: Array) -> Factor:
    n = len(lower)
    height = max(_LEAST_ROWS, -(-n // _MOST_PANELS))
    panels = []
    for start in range(0, n, height):
        stop = min(start + height, n)
        right = jnp.hstack([-lower[start:stop, :start], jnp.eye(stop - start, dtype=lower.dtype)])
        block = lower[start:stop, start:stop]
        panels.append(jax.scipy.linalg.solve_triangular(block, right, lower=True))
    return tuple(panels)


def solve(factor: Factor, rhs: Array) -> Array:
    """L⁻¹ rhs, for a vector or for columns."""
    solved = rhs[:0]
    for panel in factor:
        known = jnp.concatenate([solved, rhs[_start(panel) : panel.shape[1]]])
        solved = jnp.concatenate([solved, matmul(panel, known)])
    return solved


def solve_transposed(factor: Factor, rhs: Array) -> Array:
    """L⁻ᵀ rhs."""
    return jax.linear_transpose(functools.partial(solve, factor), rhs)(rhs)[0]


def diagonal(factor: Factor) -> Array:
    return 1 / jnp.concatenate([jnp.diagonal(panel, _start(panel)) for panel in factor])


def set_row(factor: Factor, index: Array, row: Array, pivot: Array) -> Factor:
    """Make row `index` of L hold `row`, which is zero from `index` on, and `pivot` on the diagonal.

    Later rows become meaningless, but stay finite.
    """

    def weights(panel: Array) -> Array:
        start, stop = _start(panel), panel.shape[1]
        within = matmul(row[start:stop], panel) + jnp.pad(row[:start], (0, stop - start))
        return jnp.pad(within, (0, len(row) - stop))

    branches = [functools.partial(weights, panel) for panel in factor]
    holder = index // len(factor[0])
    stored = ((jnp.arange(len(row)) == index) - jax.lax.switch(holder, branches)) / pivot
    return tuple(
        panel.at[jnp.where(holder == i, index - _start(panel), len(panel))].set(
            stored[: panel.shape[1]], mode="drop"
        )
        for i, panel in enumerate(factor)
    )
