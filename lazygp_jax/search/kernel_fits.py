"""Fits a study's kernel, and converts between the GP's kernel and the recorded one."""

from __future__ import annotations

import math

import jax
import numpy as np

from lazygp_jax import gp
from lazygp_jax.gp.warp import Warp
from lazygp_jax.search.compilation import as_key, draw_key_data, quick_jit
from lazygp_jax.search.history import KernelFit
from lazygp_jax.search.options import Options
from lazygp_jax.search.rows import Rows, padded
from lazygp_jax.space.encoding import Space

_fit = quick_jit(gp.fit, static_argnames="fit_mean")
_LOG_NORMAL = gp.Priors(
    variance=gp.LogNormal(1.0, 1.0),
    noise=gp.LogNormal(1e-3, 3.0),
    slope_noise=gp.LogNormal(1e-2, 4.0),
    offset=gp.LogNormal(0.3, 2.0),
)
_LENGTHSCALE_DEVIATION = 0.7  # any wider, and a few trials are enough to write a parameter off
_GROWTH_BETWEEN_RESTARTS = 1.5


def _typical_lengthscale(space: Space) -> np.ndarray:
    # Distances in a cube grow with the root of its dimension. Two choices are a whole range apart.
    return 0.25 * math.sqrt(len(space)) * np.where(space.categorical, 2, 1)


def initial(space: Space, options: Options, n: int) -> KernelFit:
    """The kernel before any fitting. In raw units it is the lazy GP paper's, with ρ = 1."""
    scales = (
        np.ones(len(space)) if options.raw_units else _typical_lengthscale(space) * space.stretch
    )
    lengthscale = dict(zip(space, scales.tolist(), strict=True))
    return KernelFit(n, lengthscale, 1.0, 1e-6, 0.0, 1e-2, 0.3 if options.warp else None)


def for_restart(space: Space, n: int) -> KernelFit:
    """A fixed, short-sighted, pessimistic kernel: a fitted one describes the basin being left."""
    scales = 0.6 * _typical_lengthscale(space) * space.stretch
    return KernelFit(n, dict(zip(space, scales.tolist(), strict=True)), 1.0, 1e-2, 0.5, 1e-2, 1.0)


def _restarts(options: Options, last_n: int, n: int) -> int:
    """With the adaptive lag, most fits only follow the last one."""
    stages = [int(math.log(count, _GROWTH_BETWEEN_RESTARTS)) for count in (last_n, n)]
    return options.fit_restarts if options.lag or last_n == n or stages[0] < stages[1] else 0


def to_kernel(fit: KernelFit, space: Space, options: Options) -> gp.Kernel:
    number = np.dtype(options.dtype).type
    return gp.Kernel(
        lengthscale=number([fit.lengthscale[name] for name in space] / space.stretch),
        variance=number(fit.variance),
        noise=number(fit.noise),
        mean=number(fit.mean),
        slope_noise=number(fit.slope_noise),
        categorical=space.categorical if space.categorical.any() else None,
        family=options.kernel,
    )


def _priors(space: Space, options: Options) -> gp.Priors:
    if options.kernel_prior == "gamma":
        gamma = gp.Gamma(float(options.gamma_a), float(options.gamma_b))
        return gp.Priors(gamma, gamma, gamma, gamma, _LOG_NORMAL.offset)
    if options.kernel_prior == "none":
        return gp.Priors(offset=_LOG_NORMAL.offset)
    median = _typical_lengthscale(space) * (space.stretch if options.raw_units else 1.0)
    median = median if options.ard else np.mean(median)
    return _LOG_NORMAL._replace(lengthscale=gp.LogNormal(median, _LENGTHSCALE_DEVIATION))


def _subset(rows: Rows, room: int, rng: np.random.Generator) -> np.ndarray:
    """At most `room` rows, by whole results: a third of them the best, and the rest at random."""
    n = rows.result[-1] + 1
    if len(rows.x) <= room:
        return np.arange(len(rows.x))
    gaps = np.empty(n)
    gaps[rows.result] = rows.gap
    ranked, elite = np.argsort(gaps, kind="stable"), room * n // len(rows.x) // 3
    priority = np.argsort(np.concatenate([ranked[:elite], rng.permutation(ranked[elite:])]))
    return np.argsort(priority[rows.result], kind="stable")[:room]


def refit(
    last: KernelFit, rows: Rows, space: Space, options: Options, rng: np.random.Generator
) -> KernelFit:
    """Fit to a bounded subset of the rows, so that the cost does not grow with the study."""
    n, dtype = int(rows.result[-1]) + 1, np.dtype(options.dtype)
    room = 128 if len(rows.x) <= 256 else 256
    chosen = _subset(rows, room, rng)
    units = space.stretch if options.raw_units else np.ones(len(space))
    kernel = to_kernel(last, space, options)
    lengthscale = (kernel.lengthscale * units).astype(dtype)
    along = slopes = None
    if rows.along is not None and rows.slopes is not None:
        along = padded(rows.along[chosen], room, np.int32, -1)
        slopes = padded((rows.slopes / units[rows.along])[chosen], room, dtype)
    found = _fit(
        kernel.replace(lengthscale=lengthscale if options.ard else lengthscale.mean()),
        padded(rows.x[chosen] * units, room, dtype),
        padded(rows.gap[chosen], room, dtype),
        priors=_priors(space, options),
        fit_mean=options.fit_mean,
        key=as_key(draw_key_data(rng)),
        restarts=_restarts(options, last.n, n),
        size=len(chosen),
        along=along,
        warp=Warp(dtype.type(last.offset or 0.3) if options.warp else None),
        slopes=slopes,
    )
    kernel, warp, _ = jax.device_get(found)
    scales = np.asarray(kernel.lengthscale, float) / units * space.stretch
    return KernelFit(
        n=n,
        lengthscale=dict(zip(space, scales.tolist(), strict=True)),
        variance=float(kernel.variance),
        noise=float(kernel.noise),
        mean=float(kernel.mean),
        slope_noise=float(kernel.slope_noise),
        offset=float(warp.offset) if options.warp else None,
    )
