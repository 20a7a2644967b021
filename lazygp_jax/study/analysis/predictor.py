"""What the model believes: about each metric, and about the earlier studies in the prior."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.core.trial import Prediction
from lazygp_jax.search.options import CUSTOM
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.search import Search
from lazygp_jax.space import baseline
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage.arms import Arm
from lazygp_jax.storage.settings import Settings


def has_acquisition(settings: Settings) -> bool:
    """Whether one function over the whole space says where the search wants to look."""
    space = settings.space
    return settings.options.acquisition != CUSTOM and not (space.scales or space.compared)


class Predictor:
    """Get one from `study.snapshot().predictor(metric)`. Asking it changes nothing.

    Points are a list of params, or the array that `space.encode` makes of one.
    """

    def __init__(
        self,
        settings: Settings,
        search: Search,
        history: History,
        output: int = 0,
        fit: KernelFit | None = None,
        sign: int | None = None,
    ) -> None:
        self._search = search
        self._history = history
        self._output = output
        self._sign = sign or settings.goal.signs[output]
        self._has_acquisition = sign is None and has_acquisition(settings)
        self._fit = fit or search.surrogate.current_fit(history)

    @classmethod
    def of_results(cls, settings: Settings, results: Iterable[tuple[Params, float]]) -> Predictor:
        """For a metric that the search does not model."""
        history = History(settings.space)
        for params, value in results:
            history.observe(params, value, {})
        options = dataclasses.replace(settings.options, max_steps=None)
        search = Search(Problem(settings.space), options, settings.seed)
        return cls(settings, search, history, sign=1)

    @property
    def lengthscales(self) -> dict[str, float]:
        """In each parameter's own units: decades on a log scale, levels for an ordered list."""
        return dict(self._fit.of_outputs()[self._output].lengthscale)

    def _encoded(self, points: Sequence[Params] | np.ndarray) -> np.ndarray:
        return points if isinstance(points, np.ndarray) else _encode(self._history.space, points)

    def _quantiles(self, x: np.ndarray) -> np.ndarray:
        return self._search.surrogate.predict(self._history, self._fit, x)

    def predict(self, points: Sequence[Params] | np.ndarray) -> Prediction[np.ndarray]:
        """The median and the 95% interval of the noise-free metric at each point."""
        quantiles = self._quantiles(self._encoded(points))
        return Prediction.of_losses(quantiles[:, self._output], self._sign)

    def acquisition(self, points: Sequence[Params] | np.ndarray) -> np.ndarray:
        """The logarithm of what the search expects to gain at each point, or NaN if unknown."""
        if not self._has_acquisition:
            return np.full(len(points), np.nan)
        history = self._history
        acquisition = self._search.acquisition
        data = self._search.surrogate.data(history)
        margin = acquisition.margin(history)
        x = self._encoded(points)
        return acquisition.maximiser.log_utility(history, data, self._fit, margin, x)


class AsSearched(Predictor):
    """The model that chooses trials. It counts running trials, and takes failures for poor ones."""

    def _quantiles(self, x: np.ndarray) -> np.ndarray:
        if self._history.space.scales:
            return super()._quantiles(x)
        surrogate = self._search.surrogate
        return surrogate.model.predict(surrogate.data(self._history), self._fit, x)


class OfOneMethod(AsSearched):
    """The model that chooses one method's trials, over the whole space: NaN for other methods."""

    def __init__(self, space: Space, arm: Arm, output: int) -> None:
        own = arm.definition
        search = Search(own.problem, own.options, own.seed)
        super().__init__(own, search, arm.history, output, arm.history.fit)
        self._space = space
        self._method = arm.method

    def _encoded(self, points: Sequence[Params] | np.ndarray) -> np.ndarray:
        """The other methods' points are left out."""
        own = [params for params in self._decoded(points) if self._is_own(params)]
        return self._history.space.encode(own)

    def _decoded(self, points: Sequence[Params] | np.ndarray) -> list[Params]:
        if isinstance(points, np.ndarray):
            return [self._space.decode(x) for x in points]
        return accepted(self._space, points)

    def _is_own(self, params: Params) -> bool:
        return baseline.matches(params, self._method)

    def _spread(self, points: Sequence[Params] | np.ndarray, values: np.ndarray) -> np.ndarray:
        spread = np.full((len(points), *values.shape[1:]), np.nan)
        spread[[self._is_own(params) for params in self._decoded(points)]] = values
        return spread

    def predict(self, points: Sequence[Params] | np.ndarray) -> Prediction[np.ndarray]:
        return Prediction(*self._spread(points, np.array(super().predict(points)).T).T)

    def acquisition(self, points: Sequence[Params] | np.ndarray) -> np.ndarray:
        return np.full(len(points), np.nan)


def predict(settings: Settings, search: Search, history: History, points: Sequence[Params]) -> Any:
    """A `Prediction` of arrays, or with several objectives a dict of one for each."""
    if isinstance(points, Mapping):
        raise ValueError("predict takes a list of params; for one point, pass [params].")
    x = _encode(history.space, points)
    if not history.n_complete:
        raise ValueError("The model needs at least one complete trial before it can predict.")
    fit = search.surrogate.current_fit(history)
    names = settings.goal.objectives
    found = {
        name: Predictor(settings, search, history, output, fit).predict(x)
        for output, name in enumerate(names)
    }
    return found[names[0]] if len(names) == 1 else found


def prior_trust(settings: Settings, search: Search, history: History) -> dict[str, float]:
    """By the names of the earlier studies."""
    names = [study.name for study in settings.problem.earlier]
    return dict(zip(names, search.prior_trust(history), strict=False))


def accepted(space: Space, points: Sequence[Params]) -> list[Params]:
    return [space.accept(params, outside=True) for params in points]


def _encode(space: Space, points: Sequence[Params]) -> np.ndarray:
    return space.encode(accepted(space, points))
