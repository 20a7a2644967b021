"""AccSMBO's surrogate. Its mean is K₁β + K₂α, with K₁ the GP's kernel and K₂ the cubic |x - x'|³.

β makes the mean pass through the values, and α brings its gradient as close to the observed ones as
least squares can. So it is the ordinary GP of what the cubic trend K₂α leaves over. The cubic
kernel is not positive definite, and adds nothing to the variance.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax.gp import factor, kernels
from lazygp_jax.gp.state import State, cross_covariance
from lazygp_jax.numerics.linalg import matmul


def _cubic(state: State, x: Array) -> Array:
    return kernels.squared_distance(state.kernel, x, state.x) ** 1.5


def trend(state: State, alpha: Array, x: Array) -> Array:
    """K₂α at x [m, d]."""
    return matmul(_cubic(state, x), alpha)


def fit_trend(state: State, y: Array, slopes: Array, known: Array) -> Array:
    """α [capacity], from values y and gradients [capacity, d] in the rows that are `known`.

    A derivative that is NaN is left out. This costs O(dn³).
    """

    def weights(values: Array) -> Array:
        whitened = factor.solve(state.factor, jnp.where(known[:, None], values, 0))
        return factor.solve_transposed(state.factor, jnp.where(known[:, None], whitened, 0))

    def gradients(x: Array) -> tuple[Array, Array]:
        rows = jax.jacfwd(
            lambda z: (cross_covariance(state, z[None])[:, 0], _cubic(state, z[None])[0])
        )
        return jax.tree.map(jnp.transpose, rows(x))

    by_first, by_second = (g.reshape(-1, state.capacity) for g in jax.vmap(gradients)(state.x))
    design = by_second - matmul(by_first, weights(_cubic(state, state.x)))
    target = slopes.ravel() - matmul(by_first, weights((y - state.kernel.mean)[:, None]))[:, 0]
    counted = (known[:, None] & ~jnp.isnan(slopes)).ravel()
    design = jnp.where(counted[:, None] & known, design, 0)
    cutoff = jnp.finfo(y.dtype).eps ** 0.5
    return jnp.where(known, jnp.linalg.lstsq(design, jnp.where(counted, target, 0), cutoff)[0], 0)
