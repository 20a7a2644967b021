"""The surrogate's JAX side: a GP for each output, on the study's device."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.bo import proposal
from lazygp_jax.bo.criteria import Criterion
from lazygp_jax.core.history import KernelFit
from lazygp_jax.numerics.arrays import padded
from lazygp_jax.numerics.conditions import Conditions
from lazygp_jax.runtime import isolation
from lazygp_jax.runtime.jit import quick_jit
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates import kernel_fits, output_model
from lazygp_jax.search.surrogates.output_model import OutputModel
from lazygp_jax.search.surrogates.rows import Rows
from lazygp_jax.search.surrogates.training import TrainingData

_MOST_SEPARATE = 4  # more outputs than this share one kernel, and so one factor
_LOCAL_NOISE = 1e-3  # where a trust region's fit starts
BLOCK = 256  # points that are inspected at once
_expected_gaps = quick_jit(proposal.expected_gaps)


class Conditioned(NamedTuple):
    data: TrainingData
    rows: list[Rows]  # for each output; only the first has rows for derivatives
    outputs: proposal.Outputs

    @property
    def capacity(self) -> int:
        return self.outputs.states[0].capacity

    @property
    def dtype(self) -> np.dtype:
        return self.outputs.states[0].x.dtype

    def losses(self, gaps: np.ndarray) -> np.ndarray:
        """Gaps [m, outputs, ...] in their outputs' own units."""
        with np.errstate(over="ignore", invalid="ignore"):
            columns = [r.scale.loss(gaps[:, i].astype(float)) for i, r in enumerate(self.rows)]
        return np.stack(columns, axis=1)

    def expected_gaps(self) -> np.ndarray:
        """The median gaps [m, outputs] at each result and running trial."""
        n_points = len(self.data.x) + len(self.data.running)
        return np.asarray(_expected_gaps(self.outputs), float)[:n_points]

    def by_row(self, values: np.ndarray, dtype: Any, fill: float = 0) -> np.ndarray:
        """A value for each result, spread over the rows of the first output."""
        return padded(values[self.rows[0].index], self.capacity, dtype, fill)

    def result_of_row(self) -> np.ndarray | None:
        """For each row of the first output, that of the others. None if they are the same."""
        if self.rows[0].along is None:
            return None
        running = len(self.data.x) + np.arange(len(self.data.running))
        return padded(np.append(self.rows[0].index, running), self.capacity, np.int32, -1)

    def inspect(
        self, criterion: Criterion | None, x: np.ndarray, block: int = BLOCK
    ) -> tuple[np.ndarray, np.ndarray]:
        """The 2.5%, 50% and 97.5% quantiles [m, outputs, 3] and the log utility [m] at x."""
        gaps, utility = output_model.inspect(self.outputs, criterion, x, block)
        return self.losses(gaps), utility


def _output_models(problem: Problem, options: Options) -> list[OutputModel]:
    return [OutputModel(problem, options, is_loss=i == 0) for i in range(problem.n_outputs)]


class Model:
    def __init__(self, problem: Problem, options: Options) -> None:
        space = problem.space
        self._device = options.device
        self.dtype = np.dtype(options.dtype)
        self._outputs = _output_models(problem, options)
        self._local = _output_models(problem, dataclasses.replace(options, fit_restarts=0))
        axes: list[Any] = [self.constant(column) for column in zip(*space.axes, strict=True)]
        conditions = None
        if space.conditions:
            parent, *rest = space.conditions
            conditions = Conditions(parent, *map(self.constant, rest))
        fields: list[Any] = [*axes, conditions]
        self.domain = Domain(*fields)

    def constant(self, values: Any) -> Any:
        """It stays with NumPy, where the user cannot delete it as one of JAX's live arrays."""
        array = np.asarray(values)
        return array if array.dtype == bool else array.astype(self.dtype)

    def settings(self, n: int) -> Any:
        """The context in which to compute on n results."""
        return isolation.own_settings(isolation.find_device(self._device), self.dtype, n)

    @isolation.outside_any_mesh
    def _refit(
        self,
        models: list[OutputModel],
        data: TrainingData,
        lasts: list[KernelFit],
        n: int,
        rng: np.random.Generator,
    ) -> KernelFit:
        with self.settings(len(data.x)):
            fits = [m.refit(data.column(i), lasts[i], n, rng) for i, m in enumerate(models)]
        return dataclasses.replace(fits[0], others=[fit.as_another() for fit in fits[1:]])

    def refit(
        self, data: TrainingData, last: KernelFit | None, n: int, rng: np.random.Generator
    ) -> KernelFit:
        lasts = last.of_outputs() if last else [m.fitter.initial(n) for m in self._outputs]
        return self._refit(self._outputs, data, lasts, n, rng)

    def fit_locally(self, data: TrainingData, n: int, rng: np.random.Generator) -> KernelFit:
        """A trust region's own kernel, from the first n results."""
        firsts = [dataclasses.replace(m.fitter.initial(0), noise=_LOCAL_NOISE) for m in self._local]
        return self._refit(self._local, data.select(data.result < n), firsts, n, rng)

    def condition(self, data: TrainingData, fit: KernelFit, is_local: bool = False) -> Conditioned:
        """The caller holds `settings`. The result is good until the next call."""
        models = self._local if is_local else self._outputs
        fits = fit.of_outputs()
        sharing = len(models) > _MOST_SEPARATE
        rows: list[Rows] = []
        states: list[Any] = []
        evidence = []
        for i, own in enumerate(kernel_fits.averaged(fits) if sharing else fits):
            shared = states[-1] if sharing and rows and rows[-1].along is None else None
            own_rows, state, own_evidence = models[i].condition(data.column(i), own, shared)
            rows.append(own_rows)
            evidence.append(own_evidence)
            if not shared:
                states.append(state)
        return Conditioned(data, rows, proposal.Outputs(states, evidence))

    @isolation.outside_any_mesh
    def predict(self, data: TrainingData, fit: KernelFit, x: np.ndarray) -> np.ndarray:
        """Each output's 2.5%, 50% and 97.5% quantiles at x [m, d]: [m, outputs, 3]."""
        with self.settings(len(data.x)):
            return self.condition(data, fit).inspect(None, x)[0]
