"""AccSMBO's surrogate. Its mean is K₁β + K₂α, with K₁ the GP's kernel and K₂ the cubic |x - x'|³.

The mean passes through the values (the paper's Eq. 2), and the freedom that is left brings its
gradient as close to the observed ones as least squares can (Eq. 3). The paper eliminates β by
inverting K₁, which is singular for all practical purposes once points are close. Here Eq. 2 is
solved for both kernels at once, by an SVD, and Eq. 3 within its null space.

The cubic kernel is not positive definite, and adds nothing to the variance.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax.gp import kernels, posterior
from lazygp_jax.gp.kernels import Kernel
from lazygp_jax.gp.state import State, with_values
from lazygp_jax.numerics.linalg import matmul

DAMPING = 0.3  # the weight of a plain curve between neighbours, against that of their slopes
NOISELESS = 2e-6  # noise up to this is only there to keep a factorisation stable
_WIDTHS, _NARROWING = 12, 2.5
_WORTH = 0.5  # a narrower kernel must halve the cost, since it makes the variance short-sighted
_SOLVED = 1e-4
_STEEPEST = 8.0  # in spans of the values, from a point to its neighbour


class Solution(NamedTuple):
    weights: Array  # β, then α
    value_error: Array  # the largest, as a share of the values' span
    slope_error: Array  # the residual's norm, as a share of the slopes'
    swing: Array  # between neighbours, as a multiple of what their values and slopes can explain
    cost: Array  # what the damped fit minimises


def _basis(kernel: Kernel, centres: Array, x: Array) -> Array:
    """[K₁ K₂], of shape [m, 2n], between x [m, d] and the centres [n, d]."""
    cubic = kernels.squared_distance(kernel, x, centres) ** 1.5
    return jnp.hstack([kernels.covariance(kernel, x, centres), cubic])


def _spanning_tree(squared: Array, known: Array) -> Array:
    """Each known point's parent in the shortest tree. In one dimension it joins neighbours."""

    def join(_: Array, carry: tuple) -> tuple:
        parent, distance, outside = carry
        new = jnp.argmin(jnp.where(outside, distance, jnp.inf))
        outside = outside.at[new].set(False)
        closer = outside & (squared[new] < distance)
        return jnp.where(closer, new, parent), jnp.where(closer, squared[new], distance), outside

    far = jnp.full(len(known), jnp.finfo(squared.dtype).max, squared.dtype)
    return jax.lax.fori_loop(0, known.sum(), join, (jnp.arange(len(known)), far, known))[0]


def _hermite(start: Array, end: Array, rises: Array, span: Array, t: Array) -> Array:
    """The cubic with these values and slopes [2, n] at t = 0 and 1, the slopes kept moderate."""
    first, last = rises.clip(-_STEEPEST * span, _STEEPEST * span) - (end - start)
    return start + t * (end - start) + t * (1 - t) * ((1 - t) * first - t * last)


def _least_squares(matrix: Array, target: Array, floor: Array) -> tuple[Array, Array]:
    """The shortest solution, and the directions that it used: singular values over `floor`."""
    left, singular, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept = singular > floor
    along = jnp.where(kept, matmul(target, left) / jnp.where(kept, singular, 1), 0)
    return matmul(along, right), jnp.where(kept[:, None], right, 0)


def solve(
    kernel: Kernel, x: Array, y: Array, slopes: Array, known: Array, *, damp: bool = True
) -> Solution:
    """Eqs. 2 and 3 for the `known` rows of x [n, d]. A derivative that is NaN is left out.

    Where the slopes differ by orders of magnitude, the exact solution swings far beyond the values
    between the points. With `damp`, Eq. 3 then gives way to a plain cubic from each point to its
    neighbour, and Eq. 2 still holds. This costs O(dn³).
    """
    (n, d), eps = x.shape, jnp.finfo(y.dtype).eps
    y, counted = jnp.where(known, y - kernel.mean, 0), known[:, None] & ~jnp.isnan(slopes)
    slopes = jnp.where(counted, slopes, 0)
    span = jnp.max(y, where=known, initial=-jnp.inf) - jnp.min(y, where=known, initial=jnp.inf)
    span = jnp.where(span > 0, span, 1)

    at_rows = jnp.where(known[:, None] & jnp.tile(known, 2), _basis(kernel, x, x), 0)
    heights = jnp.abs(at_rows).reshape(n, 2, n).max(axis=(0, 2))  # so that neither kernel is lost
    scale = jnp.tile(known, 2) / jnp.repeat(jnp.where(heights > 0, heights, 1), n)
    at_rows *= scale
    gradients = jax.vmap(jax.jacfwd(lambda z: _basis(kernel, x, z[None])[0] * scale))(x)
    gradients = jnp.where(counted[..., None], gradients.swapaxes(1, 2), 0).reshape(n * d, 2 * n)

    squared = kernels.squared_distance(kernel, x, x)
    parent = _spanning_tree(squared, known)
    edge, joined = x[parent] - x, parent != jnp.arange(n)
    if kernel.categorical is not None:  # there is nothing between two categories
        joined &= ~jnp.any(kernel.categorical & (edge != 0), axis=1)
    # A narrow kernel swings within a lengthscale of its centre, so that is probed too.
    near = jnp.minimum(squared[jnp.arange(n), parent] ** -0.5, 0.12)
    shares = jnp.stack([near, *(jnp.full_like(near, t) for t in (0.3, 0.5, 0.7)), 1 - near])
    probed = jnp.tile(joined, len(shares))
    probes = (x + shares[..., None] * edge).reshape(-1, d)
    between = jnp.where(probed[:, None], _basis(kernel, x, probes) * scale, 0)
    rises = jnp.sum(jnp.stack([slopes, slopes[parent]]) * edge, axis=2)
    whole = jnp.stack([counted, counted[parent]]).all(axis=2)
    curve = _hermite(y, y[parent], jnp.where(whole, rises, y[parent] - y), span, shares)
    guide = jnp.where(probed, curve.ravel(), 0)
    explained = jnp.tile(span + jnp.abs(rises).min(axis=0) / 2, len(shares))

    # A slope's error counts as what it adds up to on the way to the nearest point, up to a span.
    apart = jnp.where(known & ~jnp.eye(n, dtype=bool), squared, jnp.inf).min(axis=1)
    reach = jnp.sqrt(jnp.where(jnp.isfinite(apart), apart, 1))[:, None] * kernel.lengthscale
    reach = jnp.minimum(reach, span / jnp.maximum(jnp.abs(slopes), eps)).ravel()
    damped = jnp.concatenate([reach, jnp.full_like(guide, DAMPING)])
    plain = jnp.concatenate([jnp.ones_like(reach), jnp.zeros_like(guide)])
    rows, targets = jnp.vstack([gradients, between]), jnp.concatenate([slopes.ravel(), guide])

    through, fixed = _least_squares(at_rows, y, 200 * eps * jnp.linalg.norm(at_rows))
    free = jnp.eye(2 * n, dtype=y.dtype) - matmul(fixed.T, fixed)

    def fitted(importance: Array, cutoff: float) -> Solution:
        matrix = importance[:, None] * rows
        wanted = importance * targets - matmul(matrix, through)
        floor = cutoff * jnp.linalg.norm(matrix)
        weights = through + matmul(free, _least_squares(matmul(matrix, free), wanted, floor)[0])
        miss = matmul(rows, weights) - targets
        return Solution(
            weights * scale,
            jnp.abs(matmul(at_rows, weights) - y).max() / span,
            jnp.linalg.norm(miss[: n * d]) / jnp.maximum(jnp.linalg.norm(slopes), eps),
            jnp.max(jnp.abs(miss[n * d :]) / explained),
            jnp.linalg.norm(damped * miss) / span,
        )

    exact = fitted(plain, eps**0.75)
    # Weights can grow so large that their rounding spoils Eq. 2, which comes first.
    is_sound = (exact.swing <= 1) & (exact.value_error < _SOLVED)
    return (
        jax.lax.cond(is_sound, lambda: exact, lambda: fitted(damped, eps**0.55)) if damp else exact
    )


def fit_width(kernel: Kernel, x: Array, y: Array, slopes: Array, known: Array) -> Array:
    """The share of its lengthscale that the kernel should keep: the most with which both
    equations are solved, or else that of the best fit."""
    shares = _NARROWING ** -jnp.arange(_WIDTHS, dtype=y.dtype)

    def is_open(carry: tuple) -> Array:
        return (carry[0] < _WIDTHS) & (carry[2] > 0)

    def attempt(carry: tuple) -> tuple:
        i, best, least = carry
        found = solve(
            kernel.replace(lengthscale=kernel.lengthscale * shares[i]), x, y, slopes, known
        )
        solved = jnp.maximum(found.value_error, found.slope_error) < _SOLVED
        cost = jnp.where(solved & (found.swing <= 1), 0, found.cost + found.value_error / _SOLVED)
        better = cost < _WORTH * least
        return i + 1, jnp.where(better, shares[i], best), jnp.where(better, cost, least)

    return jax.lax.while_loop(is_open, attempt, (0, shares[0], jnp.array(jnp.inf, y.dtype)))[1]


def fit_trend(state: State, y: Array, slopes: Array, known: Array) -> Array:
    """The weights for `trend`. The kernel's noise, if any, is first taken out of the values."""
    variance = kernels.prior_variance(state.kernel, state.x)
    noise = kernels.nugget(state.kernel, None, variance, 0.0, state.uncertainty)
    weights = posterior.mean_weights(with_values(state, y, known=known.sum()))
    y = jnp.where(noise > NOISELESS, y - noise * weights, y)
    return solve(state.kernel, state.x, y, slopes, known).weights


def trend(state: State, weights: Array, x: Array) -> Array:
    """K₁β + K₂α at x [m, d]: the mean, less the kernel's constant."""
    return matmul(_basis(state.kernel, state.x, x), weights)
