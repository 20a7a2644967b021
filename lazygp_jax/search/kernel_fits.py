"""Fits a study's kernel, and converts between the GP's kernel and the recorded one."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lazygp_jax import gp
from lazygp_jax.bo import recipe, surrogate
from lazygp_jax.gp import multikernel
from lazygp_jax.gp.warp import Warp
from lazygp_jax.numerics.arrays import padded
from lazygp_jax.search.compilation import as_key, draw_key_data, quick_jit
from lazygp_jax.search.history import KernelFit
from lazygp_jax.search.options import Options
from lazygp_jax.search.rows import Rows
from lazygp_jax.space.encoding import Space

_FEW_ROWS = 64


@functools.partial(quick_jit, static_argnames="fit_mean")
def _fit(*arguments: Any, key_data: jax.Array, **how: Any) -> Any:
    return surrogate.fit(*arguments, key=as_key(key_data), **how)


@quick_jit
def _fit_width(
    kernel: gp.Kernel, offset: Any, x: jax.Array, gap: jax.Array, gradients: jax.Array, size: Any
) -> jax.Array:
    known = jax.numpy.arange(len(x)) < size
    warp = Warp(offset).standardised(gap, known)
    slopes = warp.slope(gap)[:, None] * gradients
    return multikernel.fit_width(kernel, x, warp.forward(gap), slopes, known)


def _typical_lengthscale(space: Space) -> np.ndarray:
    return recipe.typical_lengthscale(space.categorical, space.dimensions)


def initial(space: Space, options: Options, n: int) -> KernelFit:
    """The kernel before any fitting. In raw units it is the lazy GP paper's, with ρ = 1."""
    scales = (
        np.ones(len(space)) if options.raw_units else _typical_lengthscale(space) * space.stretch
    )
    lengthscale = dict(zip(space, scales.tolist(), strict=True))
    return KernelFit(
        n, lengthscale, 1.0, 1e-6, 0.0, 1e-2, surrogate.FIRST_OFFSET if options.warp else None
    )


def for_restart(space: Space, n: int) -> KernelFit:
    """A fixed, short-sighted, pessimistic kernel: a fitted one describes the basin being left."""
    scales = 0.4 * _typical_lengthscale(space) * space.stretch
    return KernelFit(n, dict(zip(space, scales.tolist(), strict=True)), 1.0, 1e-2, 0.5, 1e-2, 1.0)


def averaged(fits: Sequence[KernelFit]) -> list[KernelFit]:
    """The outputs' fits with one kernel between them, so that they can share a factor."""

    def typical(values: list[float]) -> float:
        return float(np.exp(np.mean(np.log(values))))

    names = ("variance", "noise", "uncertainty_scale")
    shared: dict = {name: typical([getattr(fit, name) for fit in fits]) for name in names}
    scales = {name: typical([f.lengthscale[name] for f in fits]) for name in fits[0].lengthscale}
    shared |= {"lengthscale": scales, "mean": float(np.mean([fit.mean for fit in fits]))}
    return [dataclasses.replace(fit, **shared) for fit in fits]


def to_kernel(fit: KernelFit, space: Space, options: Options) -> gp.Kernel:
    number = np.dtype(options.dtype).type
    return gp.Kernel(
        lengthscale=([fit.lengthscale[name] for name in space] / space.stretch).astype(number),
        variance=number(fit.variance),
        noise=number(fit.noise),
        mean=number(fit.mean),
        slope_noise=number(fit.slope_noise),
        categorical=space.categorical if space.categorical.any() else None,
        family=options.part("kernel"),
        uncertainty_scale=number(fit.uncertainty_scale),
    )


def _priors(space: Space, options: Options) -> gp.Priors:
    median = _typical_lengthscale(space) * (space.stretch if options.raw_units else 1.0)
    usual = surrogate.priors(median if options.ard else np.mean(median))
    gamma = gp.Gamma(float(options.gamma_a), float(options.gamma_b))
    if options.kernel_prior == "lognormal":
        return usual
    own = gamma if options.kernel_prior == "gamma" else None
    return usual._replace(lengthscale=own, variance=own, noise=own, slope_noise=own)


def _subset(rows: Rows, room: int, rng: np.random.Generator) -> np.ndarray:
    """At most `room` rows, by whole results."""
    if len(rows.x) <= room:
        return np.arange(len(rows.x))
    gaps = np.empty(n := rows.index[-1] + 1)
    gaps[rows.index] = rows.gap
    priority = np.argsort(recipe.fit_order(gaps, rng.random(n), room * n // len(rows.x)))
    return np.argsort(priority[rows.index], kind="stable")[:room]


def _room(rows: Rows, options: Options) -> int:
    """The size that a fit is padded to. A third one pays only where a fit has much to do."""
    if len(rows.x) <= _FEW_ROWS and options.refit != "warm":
        return _FEW_ROWS
    return recipe.FIT_ROWS // 2 if len(rows.x) <= recipe.FIT_ROWS else recipe.FIT_ROWS


def _narrowed(
    start: KernelFit, rows: Rows, space: Space, options: Options, rng: np.random.Generator
) -> KernelFit:
    """The first kernel, made narrow enough for the multi-kernel mean to be solved for."""
    dtype, room = np.dtype(options.dtype), _room(rows, options)
    chosen = _subset(rows, room, rng)
    share = _fit_width(
        to_kernel(start, space, options),
        None if start.offset is None else dtype.type(start.offset),
        *(padded(part[chosen], room, dtype) for part in (rows.x, rows.gap, rows.gradients)),
        np.int32(len(chosen)),
    )
    scales = {name: float(share) * scale for name, scale in start.lengthscale.items()}
    return dataclasses.replace(start, lengthscale=scales)


def refit(
    last: KernelFit, n: int, rows: Rows, space: Space, options: Options, rng: np.random.Generator
) -> KernelFit:
    """Fit to a bounded subset of the rows of the first `n` results."""
    restart = options.lag or options.refit != "warm" or recipe.is_restart_due(last.n, n)
    if options.refit != "warm":  # with no prior to pull it back, a lengthscale that ran off stays
        last = initial(space, options, n)
    has_trend = options.gradients == "multikernel" and not np.isnan(rows.gradients).all()
    if options.refit == "width" and has_trend:
        return _narrowed(last, rows, space, options, rng)
    dtype, room = np.dtype(options.dtype), _room(rows, options)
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
        dtype.type(last.offset or surrogate.FIRST_OFFSET) if options.warp else None,
        padded(rows.x[chosen] * units, room, dtype),
        padded(rows.gap[chosen], room, dtype),
        priors=_priors(space, options),
        fit_mean=options.fit_mean,
        key_data=draw_key_data(rng),
        restarts=options.fit_restarts if restart else 0,
        size=len(chosen),
        along=along,
        uncertainty=None
        if rows.uncertainty is None
        else padded(rows.uncertainty[chosen], room, dtype),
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
        uncertainty_scale=float(kernel.uncertainty_scale),
    )
