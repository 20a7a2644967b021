"""Matrix products and inverses at full precision."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array

# A TPU multiplies in bfloat16 unless told otherwise, which no factorisation survives.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def triangular_inverse(lower: Array) -> Array:
    """By halves, which skips the zeros that a solve against the identity would work through."""
    half, odd = divmod(len(lower), 2)
    if odd or half <= 32:
        eye = jnp.eye(len(lower), dtype=lower.dtype)
        return jax.scipy.linalg.solve_triangular(lower, eye, lower=True)
    top, end = jax.vmap(triangular_inverse)(jnp.stack([lower[:half, :half], lower[half:, half:]]))
    corner = -matmul(end, matmul(lower[half:, :half], top))
    return jnp.block([[top, jnp.zeros_like(top)], [corner, end]])
