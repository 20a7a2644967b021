"""One output's GP: its rows, its factor and its fits. The caller holds JAX's settings."""

from __future__ import annotations

import numpy as np

from lazygp_jax import gp
from lazygp_jax.bo import proposal
from lazygp_jax.bo.criteria import Criterion
from lazygp_jax.bo.surrogate import Evidence
from lazygp_jax.core.history import KernelFit
from lazygp_jax.numerics.arrays import padded
from lazygp_jax.runtime.jit import quick_jit
from lazygp_jax.search.problem import Problem, opening_size
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates import kernel_fits, rows
from lazygp_jax.search.surrogates.factor_cache import FactorCache
from lazygp_jax.search.surrogates.rows import Rows
from lazygp_jax.search.surrogates.training import TrainingData

_POOR_GAP = 5.0  # in median gaps, which shrink as trials crowd around the best
_FAILURES_AT_ONCE = 64
_inspect = quick_jit(proposal.inspect)


def inspect(
    outputs: proposal.Outputs, criterion: Criterion | None, x: np.ndarray, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """`proposal.inspect` in padded blocks, so that the number of points never recompiles."""
    quantiles = np.empty((len(x), len(outputs.evidence), 3))
    utility = np.empty(len(x))
    for start in range(0, len(x), block):
        part = slice(start, start + block)
        found = _inspect(outputs, criterion, padded(x[part], block, outputs.states[0].x.dtype))
        quantiles[part], utility[part] = (np.asarray(a)[: len(x[part])] for a in found)
    return quantiles, utility


class OutputModel:
    """Its methods take a data set of this output alone."""

    def __init__(self, problem: Problem, options: Options, *, is_loss: bool) -> None:
        """An unknown loss is a failure that is blamed on its params. It must not look promising."""
        self._least_stand_in = _POOR_GAP if is_loss else 0.0
        space = problem.space
        self._dtype = np.dtype(options.dtype)
        self.fitter = kernel_fits.fitter(space, options, problem.n_objectives)
        self._opening = opening_size(space) if options.warp else None
        self._has_trend = options.gradients == "multikernel"
        self._factor = FactorCache(self._dtype)
        self._known_factor = FactorCache(self._dtype)

    def refit(
        self, data: TrainingData, last: KernelFit, n: int, rng: np.random.Generator
    ) -> KernelFit:
        known = data.select(~data.failed)
        if len(known.x) < 2:
            return self.fitter.initial(n)
        return self.fitter.refit(last, n, rows.build(known, self._opening), rng)

    def _state(
        self, factor: FactorCache, data: TrainingData, seen: Rows, fit: KernelFit
    ) -> gp.State:
        def extended(values: np.ndarray | None, fill: int) -> np.ndarray | None:
            return None if values is None else np.append(values, [fill] * len(data.running))

        x = np.vstack([seen.x, data.running])
        fitted = int(np.searchsorted(data.result[seen.index], max(fit.n, data.settled)))
        return factor.state(
            self.fitter.kernel(fit),
            x,
            extended(seen.along, -1),
            len(x) if data.is_for_a_batch else fitted,
            len(seen.x),
            extended(seen.uncertainty, 0),
        )

    def _evidence(self, seen: Rows, fit: KernelFit, capacity: int) -> Evidence:
        def pad(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else padded(values, capacity, self._dtype)

        trend = self._has_trend and not np.isnan(seen.gradients).all()
        return Evidence(
            padded(seen.gap, capacity, self._dtype),
            np.int32(len(seen.x)),
            None if fit.offset is None else self._dtype.type(fit.offset),
            pad(seen.slopes),
            pad(seen.gradients if trend else None),
        )

    def _stand_ins(self, data: TrainingData, fit: KernelFit) -> np.ndarray:
        """Gaps for the unknown results, from what the known ones predict. Told these, the GP
        learns that there is no more to find out at those points."""
        known = data.select(~data.failed)._replace(running=data.running[:0])
        seen = rows.build(known, self._opening)
        state = self._state(self._known_factor, known, seen, fit)
        outputs = proposal.Outputs([state], [self._evidence(seen, fit, state.capacity)])
        quantiles, _ = inspect(outputs, None, data.x[data.failed], _FAILURES_AT_ONCE)
        medians = quantiles[:, 0, 1]
        return medians.clip(self._least_stand_in)

    def condition(
        self, data: TrainingData, fit: KernelFit, shared: gp.State | None = None
    ) -> tuple[Rows, gp.State, Evidence]:
        """`shared` is the state of another output with the same kernel."""
        seen = rows.build(data, self._opening)
        unknown = np.isnan(seen.gap)
        if unknown.any():
            seen.gap[unknown] = self._stand_ins(data, fit)
        state = shared or self._state(self._factor, data, seen, fit)
        evidence = self._evidence(seen, fit, state.capacity)
        counted = padded(~unknown, state.capacity, bool)
        return seen, state, evidence._replace(counted=counted)
