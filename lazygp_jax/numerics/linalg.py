"""Matrix products, factors and inverses at full precision."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, custom_batching

# A TPU multiplies in bfloat16 unless told otherwise, which no factorisation survives.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def _unbatched_on_a_cpu(routine: Callable[..., Array]) -> Callable[..., Array]:
    """Under vmap, LAPACK gets one matrix at a time.

    JAX shares a batch among its threads, and the thread that does so waits for the others. Once
    all of them wait so, the process hangs. On two cores that takes only two batches at once.
    """
    in_turn = custom_batching.sequential_vmap(routine)
    return functools.partial(jax.lax.platform_dependent, cpu=in_turn, default=routine)


@_unbatched_on_a_cpu
def cholesky(matrix: Array) -> Array:
    """The lower factor. It reads only the lower triangle."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@_unbatched_on_a_cpu
def solve_lower(lower: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(lower, rhs, lower=True)


def triangular_inverse(lower: Array) -> Array:
    """By halves, which skips the zeros that a solve against the identity would work through."""
    half, odd = divmod(len(lower), 2)
    if odd or half <= 32:
        eye = jnp.eye(len(lower), dtype=lower.dtype)
        return solve_lower(lower, eye)
    top, end = jax.vmap(triangular_inverse)(jnp.stack([lower[:half, :half], lower[half:, half:]]))
    corner = -matmul(end, matmul(lower[half:, :half], top))
    return jnp.block([[top, jnp.zeros_like(top)], [corner, end]])
