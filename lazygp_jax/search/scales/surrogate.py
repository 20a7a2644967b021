"""The surrogate of a study with sizes. It needs no JAX."""

from __future__ import annotations

from typing import Any

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core import contexts
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.models import scaling
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.scales import belief, evidence
from lazygp_jax.search.scales.ladder import Ladder
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates.surrogate import Compiler, Surrogate
from lazygp_jax.search.surrogates.training import TrainingData

MOST_RUNS = 128  # in the model that chooses trials, which bounds the cost of a step
_EVALUATIONS = 12  # of a fit that follows the last one
_FIRST_EVALUATIONS = 60


class ScaledSurrogate(Surrogate):
    def __init__(self, problem: Problem, options: Options, seed: int, ahead: Compiler) -> None:
        super().__init__(problem, options, seed, ahead)
        self.ladder = Ladder(problem.space)

    def check_device(self) -> None:
        """It runs on the host."""

    def elsewhere(self) -> Any:
        return None

    @float_errors.as_usual()
    def data(self, history: History, *, running: bool = True) -> TrainingData:
        """Every result. `evidence` takes a share of each size's."""
        return evidence.results(history, self._max_steps, running=running)

    @float_errors.as_usual()
    @blas.one_thread()
    def current_fit(self, history: History) -> KernelFit:
        """A fit is due when any size's results have grown by a tenth: large runs are few."""
        last = history.fit
        if last and last.scaling:
            index = contexts.of_history(history).index
            now = np.bincount(index)
            then = np.bincount(index[: last.n], minlength=len(now))
            if not recipe.is_fit_due(then, now).any():
                return last
        seen = evidence.gather(self.ladder, self.data(history), MOST_RUNS)
        start = evidence.kernel_of(self.ladder, seen, last)
        evaluations = _EVALUATIONS if last else _FIRST_EVALUATIONS
        kernel = scaling.fit(seen.runs, seen.prior, [start], evaluations)
        return evidence.recorded(self.ladder, seen, kernel, len(history))

    @float_errors.as_usual()
    @blas.one_thread()
    def predict(self, history: History, fit: KernelFit, x: np.ndarray) -> np.ndarray:
        return belief.of(history, self._max_steps).loss_quantiles(x)[:, None]
