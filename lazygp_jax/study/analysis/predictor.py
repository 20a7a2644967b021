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
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage.settings import Settings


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
        self._has_acquisition = sign is None and settings.options.acquisition != CUSTOM
        self._has_acquisition &= not settings.space.scales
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

    def predict(self, points: Sequence[Params] | np.ndarray) -> Prediction[np.ndarray]:
        """The median and the 95% interval of the noise-free metric at each point."""
        quantiles = self._search.surrogate.predict(self._history, self._fit, self._encoded(points))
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
