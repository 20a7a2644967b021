"""The surrogate: which results the GP holds, and when its kernel is fitted. This loads no JAX."""

from __future__ import annotations

import functools
import os
import sys
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.runtime import blas, float_errors, forks, imports
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates import remote, subset, training
from lazygp_jax.search.surrogates.training import TrainingData

if TYPE_CHECKING:
    from lazygp_jax.search.surrogates.model import Model

MODEL_LIMIT = 12_000  # rows; a refactorisation beyond this needs more than 5 GB
_FIT_STREAM = 0  # of the study's random numbers


class StudyTooLarge(ValueError):
    """The exact GP would need more memory than it is allowed."""


class Compiler(Protocol):
    """Has the model's steps compiled before they are needed."""

    def prepare(self, history: History) -> None: ...
    def preload(self) -> None: ...


def _check_device(device: str) -> None:
    """The usual one is checked without loading JAX, which would delay the first trial."""
    jax = sys.modules.get("jax")
    allowed = jax.config.jax_platforms if jax else os.environ.get("JAX_PLATFORMS")
    if allowed and device.startswith("cpu") and "cpu" not in allowed.lower().split(","):
        raise ValueError(
            f"JAX_PLATFORMS is {allowed!r}, so JAX has no CPU, where the model runs. Set "
            f"JAX_PLATFORMS={allowed},cpu before JAX is imported, which keeps your training where "
            "it is, or move the model with device=."
        )
    if device not in ("cpu", "cpu:0"):
        from lazygp_jax.runtime.isolation import find_device

        find_device(device)


def _load_model(problem: Problem, options: Options, ahead: Compiler | None = None) -> Model:
    with imports.uncollected():
        blas.libraries()  # first, so that their new threads spin while the other cores are idle
        if ahead:
            ahead.preload()
        from lazygp_jax.search.surrogates.model import Model

        return Model(problem, options)


class Surrogate:
    def __init__(self, problem: Problem, options: Options, seed: int, ahead: Compiler) -> None:
        self._problem = problem
        self._options = options.of_the_model()
        self._seed = seed
        self._ahead = ahead
        self._device = options.device
        self._lag = options.lag
        self._max_steps = options.max_steps
        self._selection = subset.selection(options)

    def check_device(self) -> None:
        if "_model" not in vars(self):
            _check_device(self._device)

    @functools.cached_property
    def _remote(self) -> remote.Remote | None:
        return remote.build(self._device, _load_model, self._problem, self._options)

    def elsewhere(self) -> Any:
        """What stands in for the model, if JAX must not start in this process."""
        return self._remote if forks.keep_jax_out() else None

    @property
    def model(self) -> Model:
        return self.elsewhere() or self._model

    @functools.cached_property
    def _model(self) -> Model:
        _check_device(self._device)
        process = sys.modules.get("lazygp_jax.runtime.model_process")
        if process:
            process.close()  # it was there only until the first trial had ended
        return _load_model(self._problem, self._options, self._ahead)

    @float_errors.as_usual()
    def data(self, history: History, *, running: bool = True) -> TrainingData:
        """What the model of the whole space holds."""
        rows, settled = self._selection.rows(history)
        found = training.gather(history, self._max_steps, rows, settled, running=running)
        return self._selection.limit_slopes(found)

    def predict(self, history: History, fit: KernelFit, x: np.ndarray) -> np.ndarray:
        """Each output's 2.5%, 50% and 97.5% quantiles at x [m, d]: [m, outputs, 3]."""
        data = self.data(history, running=False)
        # The search takes failures to be poor results, which they are not.
        if not data.failed.all():
            data = data.select(~data.failed)
        return self.model.predict(data, fit, x)

    def _is_fit_due(self, last: KernelFit, n: int) -> bool:
        return n - last.n >= self._lag if self._lag else recipe.is_fit_due(last.n, n)

    def current_fit(self, history: History) -> KernelFit:
        """The recorded fit while it is fresh enough, or else a new one for the caller to record."""
        n_rows = self._selection.size(history) + len(history.pending)
        if n_rows > MODEL_LIMIT:
            raise StudyTooLarge(
                f"The model would hold {n_rows:,} results, running trials and derivatives, and its "
                f"limit is {MODEL_LIMIT:,}. Nothing is lost: go on with surrogate='bounded', "
                "with strategy='random', or with fewer trials running at once."
            )
        last = history.fit
        if last and len(last.others) + 1 != self._problem.n_outputs:
            last = None
        if last and not self._is_fit_due(last, len(history)):
            return last
        self._ahead.prepare(history)
        rng = np.random.default_rng([self._seed, _FIT_STREAM, len(history)])
        return self.model.refit(self.data(history), last, len(history), rng)
