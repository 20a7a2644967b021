"""Kernel fitting: the posterior mode of the kernel's parameters, and of the warp's."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from lazygp_jax.gp import kernels
from lazygp_jax.gp.kernels import VALUE, Kernel
from lazygp_jax.gp.warp import Warp
from lazygp_jax.numerics import bfgs, shapes
from lazygp_jax.numerics.linalg import cholesky, matmul, solve_lower, triangular_inverse


class LogNormal(NamedTuple):
    """A prior under which the parameter's logarithm is normal around log(median)."""

    median: ArrayLike
    deviation: ArrayLike

    def penalty(self, log_value: Array) -> Array:
        return 0.5 * jnp.sum(((log_value - jnp.log(self.median)) / self.deviation) ** 2)


class PooledLogNormal(NamedTuple):
    """Log-normal parameters with a common factor: if most are large, the rest likely are too."""

    median: ArrayLike
    deviation: ArrayLike
    common: ArrayLike  # the deviation of that factor's logarithm

    def penalty(self, log_value: Array) -> Array:
        z, share = (log_value - jnp.log(self.median)) / self.deviation, self.common / self.deviation
        return 0.5 * (jnp.sum(z**2) - (share * jnp.sum(z)) ** 2 / (1 + z.size * share**2))


class Gamma(NamedTuple):
    """The thesis's prior. Its `gamma-b` is the rate."""

    shape: ArrayLike
    rate: ArrayLike

    def penalty(self, log_value: Array) -> Array:
        return jnp.sum(self.rate * jnp.exp(log_value) - (self.shape - 1) * log_value)


class Priors(NamedTuple):
    """A prior for each parameter. None leaves it to the likelihood."""

    lengthscale: LogNormal | PooledLogNormal | Gamma | None = None
    variance: LogNormal | Gamma | None = None
    noise: LogNormal | Gamma | None = None
    slope_noise: LogNormal | Gamma | None = None
    offset: LogNormal | Gamma | None = None
    uncertainty_scale: LogNormal | Gamma | None = None


class Fit(NamedTuple):
    kernel: Kernel
    warp: Warp | None
    loss: Array  # minus the log posterior, up to a constant; infinite if no start was usable


_BOUNDS = {
    "lengthscale": (1e-4, 1e5),
    "variance": (1e-6, 1e6),
    "noise": (1e-9, 1e6),
    "slope_noise": (1e-9, 1e6),
    "offset": (1e-2, 1e3),
    "uncertainty_scale": (1e-6, 1e6),
}


def _gaussian_loss(matrix: Array, residual: Array) -> Array:
    """-log N(residual; 0, matrix) up to a constant, with its gradient in closed form.

    That is several times cheaper, to compile and to run, than differentiating the factorisation.
    """
    fixed_matrix, fixed_residual = jax.lax.stop_gradient((matrix, residual))
    lower = cholesky(fixed_matrix.T)  # .T spares a copy
    root = triangular_inverse(lower)
    inverse = matmul(root.T, root)
    weights = matmul(inverse, fixed_residual)
    whitened = solve_lower(lower, fixed_residual)
    value = 0.5 * jnp.vdot(whitened, whitened) + jnp.sum(jnp.log(jnp.diagonal(lower)))
    by_matrix = 0.5 * (inverse - jnp.outer(weights, weights))
    zero = jnp.vdot(by_matrix, matrix - fixed_matrix) + jnp.vdot(weights, residual - fixed_residual)
    return value + zero


def _free_parameters(kernel: Kernel, warp: Warp | None, more: list[str], mean: bool) -> dict:
    """What is fitted, by name: logarithms, but for the mean."""
    names = ["lengthscale", "variance", "noise", *more]
    free = {name: jnp.log(getattr(kernel, name)) for name in names}
    if warp is not None and warp.offset is not None:
        free["offset"] = jnp.log(warp.offset).astype(free["noise"].dtype)
    return free | ({"mean": kernel.mean} if mean else {})


def _bound(free: dict, side: int) -> Array:
    limits = {name: math.log(pair[side]) for name, pair in _BOUNDS.items()}
    limits["mean"] = math.inf if side else -math.inf
    return ravel_pytree({name: jnp.full_like(free[name], limits[name]) for name in free})[0]


@functools.partial(jax.jit, static_argnames="fit_mean")
def fit(
    kernel: Kernel,
    x: Array,
    y: Array,
    *,
    priors: Priors | None = None,
    fit_mean: bool = False,
    key: Array | None = None,
    restarts: ArrayLike = 0,
    evaluations: ArrayLike = 60,
    size: ArrayLike | None = None,
    along: Array | None = None,
    warp: Warp | None = None,
    slopes: Array | None = None,
    uncertainty: Array | None = None,
) -> Fit:
    """Fit the kernel to y [n] at x [n, d], starting from `kernel`.

    The shape of `kernel.lengthscale` says whether there is one lengthscale or one a dimension.

    Args:
        key, restarts: also search from that many other starts, and keep the best. They are drawn
            around a log-normal prior's median, and otherwise around `kernel`, with ample noise.
        evaluations: the most likelihood evaluations for each start.
        size, along: as for `init`.
        uncertainty: as for `init`; `uncertainty_scale` is then fitted too.
        warp: treat y as gaps, and fit this warp's offset too. With `along`, every row of y is then
            the gap at its point, and `slopes` holds the derivatives.
    """
    shapes.require("x", x, None, None)
    shapes.require("y", y, len(x))
    dtype = jnp.result_type(x, y, float)
    kernel, x, y = kernel.astype(dtype), x.astype(dtype), y.astype(dtype)
    used = jnp.arange(len(x)) < (len(x) if size is None else size)
    is_value = used if along is None else used & (along == VALUE)
    more = ["slope_noise"] * (along is not None) + ["uncertainty_scale"] * (uncertainty is not None)
    free = _free_parameters(kernel, warp, more, fit_mean)
    beliefs = {k: p for k, p in (priors or Priors())._asdict().items() if p and k in free}
    start, unravel = ravel_pytree(free)

    def unpack(vector: Array) -> tuple[Kernel, Warp | None]:
        values = {k: v if k == "mean" else jnp.exp(v) for k, v in unravel(vector).items()}
        offset = values.pop("offset", None)
        return kernel.replace(**values), warp and Warp(offset).standardised(y, is_value)

    def loss(vector: Array) -> Array:
        trial, trial_warp = unpack(vector)
        total = sum(prior.penalty(unravel(vector)[name]) for name, prior in beliefs.items())
        targets = y
        if trial_warp is not None:
            targets = trial_warp.targets(y, slopes, is_value)
            total -= jnp.sum(jnp.log(trial_warp.slope(y)), where=used)
        residual = jnp.where(used, targets - kernels.prior_mean(trial, along), 0)
        matrix = kernels.gram(trial, x, along, used, 10 * kernels.least_jitter(dtype), uncertainty)
        return (total + _gaussian_loss(matrix, residual)).astype(dtype)

    medians = {
        name: jnp.full_like(free[name], jnp.log(prior.median))
        for name, prior in beliefs.items()
        if isinstance(prior, LogNormal | PooledLogNormal)
    }
    # From little noise a search explains noisy data by short lengthscales, and stays there.
    medians["noise"] = medians.get("variance", free["variance"]) + math.log(0.1)
    centre, bounds = ravel_pytree(free | medians)[0], (_bound(free, 0), _bound(free, 1))

    def search(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        begin = centre
        if key is not None:
            shift = jax.random.normal(jax.random.fold_in(key, index), start.shape, dtype)
            begin = centre + jnp.where(index > 1, shift, 0)
        begin = jnp.where(index == 0, start, begin)
        found = bfgs.minimize(
            loss, begin, *bounds, radius=0.7, evaluations=evaluations, tolerance=2e-2
        )
        return jax.tree.map(functools.partial(jnp.where, found[1] < best[1]), found, best)

    vector, value = jax.lax.fori_loop(0, restarts + 1, search, (start, jnp.array(jnp.inf, dtype)))
    return Fit(*unpack(vector), value)
