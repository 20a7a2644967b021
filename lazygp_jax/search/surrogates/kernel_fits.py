"""Fits a study's kernel, and converts between the GP's kernel and the recorded one."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lazygp_jax import gp
from lazygp_jax.bo import recipe, surrogate
from lazygp_jax.core.history import KernelFit
from lazygp_jax.gp import multikernel
from lazygp_jax.gp.warp import Warp
from lazygp_jax.numerics.arrays import padded
from lazygp_jax.runtime.jit import as_key, draw_key_data, quick_jit
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates.rows import Rows
from lazygp_jax.space.encoding import Space

_FEW_ROWS = 64  # a fit of these takes a fraction of one that is padded to 128
_FIRST_NOISE = 1e-6
_FIRST_SLOPE_NOISE = 1e-2
_OFFSET_DEVIATION_ON_A_FRONT = 0.2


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


def averaged(fits: Sequence[KernelFit]) -> list[KernelFit]:
    """The outputs' fits with one kernel between them, so that they can share a factor."""

    def typical(values: list[float]) -> float:
        return float(np.exp(np.mean(np.log(values))))

    names = ("variance", "noise", "uncertainty_scale")
    shared: dict = {name: typical([getattr(fit, name) for fit in fits]) for name in names}
    scales = {name: typical([f.lengthscale[name] for f in fits]) for name in fits[0].lengthscale}
    shared |= {"lengthscale": scales, "mean": float(np.mean([fit.mean for fit in fits]))}
    return [dataclasses.replace(fit, **shared) for fit in fits]


def _priors(median: np.ndarray, options: Options, n_objectives: int) -> gp.Priors:
    usual = surrogate.priors(median if options.ard else np.mean(median))
    if n_objectives > 1:
        # Results often tie at an objective's best. A free warp would make a pit of them, and
        # flatten the rest of the front.
        usual = usual._replace(
            offset=gp.LogNormal(surrogate.FIRST_OFFSET, _OFFSET_DEVIATION_ON_A_FRONT)
        )
    gamma = gp.Gamma(float(options.gamma_a), float(options.gamma_b))
    if options.kernel_prior == "lognormal":
        return usual
    own = gamma if options.kernel_prior == "gamma" else None
    return usual._replace(lengthscale=own, variance=own, noise=own, slope_noise=own)


def _subset(rows: Rows, room: int, rng: np.random.Generator) -> np.ndarray:
    """At most `room` rows, by whole results."""
    if len(rows.x) <= room:
        return np.arange(len(rows.x))
    n = rows.index[-1] + 1
    gaps = np.empty(n)
    gaps[rows.index] = rows.gap
    priority = np.argsort(recipe.fit_order(gaps, rng.random(n), room * n // len(rows.x)))
    return np.argsort(priority[rows.index], kind="stable")[:room]


class FixedKernel:
    """Never fitted. In raw units it is the lazy GP paper's, with ρ = 1."""

    def __init__(self, space: Space, options: Options) -> None:
        self._space = space
        self._dtype = np.dtype(options.dtype)
        self._family = options.part("kernel")
        self._typical = recipe.typical_lengthscale(space.categorical, space.dimensions)
        first = np.ones(len(space)) if options.raw_units else self._typical * space.stretch
        self._first = dict(zip(space, first.tolist(), strict=True))
        self._first_offset = surrogate.FIRST_OFFSET if options.warp else None

    def initial(self, n: int) -> KernelFit:
        return KernelFit(
            n,
            dict(self._first),
            variance=1.0,
            noise=_FIRST_NOISE,
            mean=0.0,
            slope_noise=_FIRST_SLOPE_NOISE,
            offset=self._first_offset,
        )

    def kernel(self, fit: KernelFit) -> gp.Kernel:
        space = self._space
        number = self._dtype.type
        return gp.Kernel(
            lengthscale=fit.scales(space).astype(number),
            variance=number(fit.variance),
            noise=number(fit.noise),
            mean=number(fit.mean),
            slope_noise=number(fit.slope_noise),
            categorical=space.categorical if space.categorical.any() else None,
            family=self._family,
            uncertainty_scale=number(fit.uncertainty_scale),
        )

    def refit(self, last: KernelFit, n: int, rows: Rows, rng: np.random.Generator) -> KernelFit:
        """The kernel for the first n results, from a bounded subset of their rows."""
        return self.initial(n)


class WarmFit(FixedKernel):
    """Each fit starts from the last."""

    def __init__(self, space: Space, options: Options, n_objectives: int) -> None:
        super().__init__(space, options)
        self._units = space.stretch if options.raw_units else np.ones(len(space))
        self._priors = _priors(self._typical * self._units, options, n_objectives)
        self._pooled = np.asarray if options.ard else np.mean
        self._fit_mean = options.fit_mean
        self._restarts = options.fit_restarts
        self._is_restart_due = (lambda *_: True) if options.lag else recipe.is_restart_due

    def _room(self, rows: Rows) -> int:
        """The size that a fit is padded to."""
        return recipe.FIT_ROWS // 2 if len(rows.x) <= recipe.FIT_ROWS else recipe.FIT_ROWS

    def refit(self, last: KernelFit, n: int, rows: Rows, rng: np.random.Generator) -> KernelFit:
        space = self._space
        dtype = self._dtype
        units = self._units
        room = self._room(rows)
        chosen = _subset(rows, room, rng)
        kernel = self.kernel(last)
        along = slopes = uncertainty = None
        if rows.along is not None and rows.slopes is not None:
            along = padded(rows.along[chosen], room, np.int32, -1)
            slopes = padded((rows.slopes / units[rows.along])[chosen], room, dtype)
        if rows.uncertainty is not None:
            uncertainty = padded(rows.uncertainty[chosen], room, dtype)
        found = _fit(
            kernel.replace(lengthscale=self._pooled((kernel.lengthscale * units).astype(dtype))),
            self._first_offset and dtype.type(last.offset or self._first_offset),
            padded(rows.x[chosen] * units, room, dtype),
            padded(rows.gap[chosen], room, dtype),
            priors=self._priors,
            fit_mean=self._fit_mean,
            key_data=draw_key_data(rng),
            restarts=self._restarts if self._is_restart_due(last.n, n) else 0,
            size=len(chosen),
            along=along,
            uncertainty=uncertainty,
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
            offset=self._first_offset and float(warp.offset),
            uncertainty_scale=float(kernel.uncertainty_scale),
        )


class FreshFit(WarmFit):
    """Each fit starts anew: with no prior to pull it back, a lengthscale that ran off stays."""

    def _room(self, rows: Rows) -> int:
        """A third size pays only here, where a fit has much to do."""
        return _FEW_ROWS if len(rows.x) <= _FEW_ROWS else super()._room(rows)

    def refit(self, last: KernelFit, n: int, rows: Rows, rng: np.random.Generator) -> KernelFit:
        return super().refit(self.initial(n), n, rows, rng)


class WidthFit(FreshFit):
    """The first kernel, made narrow enough for the multi-kernel mean to be solved for."""

    def refit(self, last: KernelFit, n: int, rows: Rows, rng: np.random.Generator) -> KernelFit:
        if np.isnan(rows.gradients).all():
            return super().refit(last, n, rows, rng)
        start = self.initial(n)
        dtype = self._dtype
        room = self._room(rows)
        chosen = _subset(rows, room, rng)
        share = _fit_width(
            self.kernel(start),
            None if start.offset is None else dtype.type(start.offset),
            *(padded(part[chosen], room, dtype) for part in (rows.x, rows.gap, rows.gradients)),
            np.int32(len(chosen)),
        )
        scales = {name: float(share) * scale for name, scale in start.lengthscale.items()}
        return dataclasses.replace(start, lengthscale=scales)


def fitter(space: Space, options: Options, n_objectives: int) -> FixedKernel:
    if options.lag == math.inf:
        return FixedKernel(space, options)
    width = WidthFit if options.gradients == "multikernel" else FreshFit
    kinds = {"warm": WarmFit, "fresh": FreshFit, "width": width}
    return kinds[options.refit](space, options, n_objectives)
