"""Functions that fit a metric's results: the one model of what each parameter does."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.models import dense_gp, floors, lengthscales
from lazygp_jax.models.seeds import Units
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.search.surrogates import training
from lazygp_jax.search.surrogates.seeds import MOST_POINTS, even_sample
from lazygp_jax.space import spreading
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import failing

FIRST_RESULTS = 10  # which say what a typical one is
_PARTS_OF_THE_GAIN = 30  # one of them is too little to matter
_FUNCTIONS = 60
_INTERVAL = (0.05, 0.95)
# Pairs of points that differ in one parameter, for its total effect.
_PAIRS = 256
_PAIRS_IF_MANY = 32
_MANY_PARAMETERS = 16


class Share(NamedTuple):
    """A parameter's share of the variation, and its 90% interval."""

    mean: float
    lower: float
    upper: float


class _Results(NamedTuple):
    params: list[Params]
    losses: np.ndarray
    weights: np.ndarray  # below 1 for a stopped run's forecast


def _of_an_objective(record: Record, output: int) -> _Results:
    history = record.history
    rows = np.arange(len(history))
    data = training.gather(history, record.max_steps, rows, 0, running=False)
    data = data.select(np.isfinite(data.outputs[:, output]))
    uncertainty = np.zeros(len(data.x)) if data.uncertainty is None else data.uncertainty
    weights = 1 / (1 + uncertainty / dense_gp.NUGGET_MEDIAN)
    return _Results(
        [history.results[i].params for i in data.result], data.outputs[:, output], weights
    )


def _of_another_metric(record: Record, metric: str) -> _Results:
    def has_it(trial: Trial) -> bool:
        return trial.feasible is not None and math.isfinite(trial.metrics.get(metric, math.nan))

    trials = list(filter(has_it, record.trials.values()))
    values = np.array([trial.metrics[metric] for trial in trials])
    return _Results([trial.flat_params for trial in trials], values, np.ones(len(trials)))


def negligible(record: Record, expected: float) -> float:
    """A small part of what tuning has gained over a typical first result, to one digit."""
    losses = _of_an_objective(record, 0).losses  # with the stopped runs, or all would be good ones
    excess = losses - record.sign * expected
    gain = abs(float(np.median(excess[:FIRST_RESULTS])))
    gain = gain or float(np.abs(excess).mean())  # if most tie with the best
    return float(f"{gain / _PARTS_OF_THE_GAIN:.1g}")


def _units(losses: np.ndarray) -> Units:
    """Later results crowd round the best, so the first ones say what is ordinary in the space."""
    of_all = Units.of(losses, losses)
    of_the_first = Units.of(np.append(losses[:FIRST_RESULTS], losses.min()), losses)
    return max(of_all, of_the_first, key=lambda units: units.unit)


def _points(space: Space, results: _Results, units: Units) -> dense_gp.Points:
    """Of too many, half are an even sample, and half are the nearest to the best."""
    encoded = space.encode(results.params)
    x, group = np.unique(encoded, return_inverse=True, axis=0)
    group = group.reshape(-1)
    counts = np.bincount(group, results.weights)
    means = np.bincount(group, results.weights * units.of_losses(results.losses)) / counts
    remoteness = np.linalg.norm(x - x[means.argmin()], axis=1)
    remoteness[even_sample(len(x), MOST_POINTS // 2)] = 0
    kept = np.sort(np.argsort(remoteness, kind="stable")[:MOST_POINTS])
    return dense_gp.Points(x[kept], means[kept], counts[kept], space.categorical)


class Surface:
    """Of a metric that has a result. The same results always give the same functions.

    A stopped run counts with its forecast. A failed one says nothing of the metric.
    """

    @float_errors.as_usual()
    def __init__(self, record: Record, metric: str) -> None:
        space = record.space
        objectives = record.goal.objectives
        if metric in objectives:
            results = _of_an_objective(record, objectives.index(metric))
        else:
            results = _of_another_metric(record, metric)
        self._space = space
        self._tried = results.params
        failed = [t.flat_params for t in record.trials.values() if t.state == State.FAILED]
        self._failing = failing.places(space, failed, results.params)
        self._units = _units(results.losses)
        self._data = _points(space, results, self._units)
        self._typical = recipe.typical_lengthscale(space.categorical, space.dimensions)
        self.n_points = len(self._data.x)

    @functools.cached_property
    def _floor(self) -> floors.Floor:
        return floors.likeliest(self._data, self._typical)

    @functools.cached_property
    def _functions(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        rng = np.random.default_rng(0)
        data = self._data._replace(y=self._floor.warped(self._data.y))
        kernels = lengthscales.Posterior(data, self._typical).draws(rng, _FUNCTIONS)
        return [dense_gp.sample_function(rng, data, kernel) for kernel in kernels]

    def _values(self, x: np.ndarray) -> np.ndarray:
        return self._floor.unwarped(np.array([function(x) for function in self._functions]))

    @blas.one_thread()
    def losses(self, points: list[Params]) -> np.ndarray:
        """[functions, points]."""
        return self._units.losses(self._values(self._space.encode(points)))

    @float_errors.as_usual()
    @blas.one_thread()
    def shares(self) -> dict[str, Share]:
        """Sobol's total effects as shares of 1, the largest first.

        A conditional parameter is measured where it is active, and has no share until it has been.
        """

        def where_known(x: np.ndarray) -> np.ndarray:
            return np.where(failing.mask(self._space, self._failing, x), np.nan, self._values(x))

        names = [name for name in self._space if self._can_judge(name)]
        count = _PAIRS_IF_MANY if len(names) > _MANY_PARAMETERS else _PAIRS
        effects = spreading.total_effects(where_known, spreading.swaps(self._space, names, count))
        found = {}
        for name, own in zip(names, effects.T, strict=True):
            mean = float(own.mean())
            lower, upper = np.quantile(own, _INTERVAL).tolist()
            found[name] = Share(mean, min(lower, mean), max(upper, mean))
        return dict(sorted(found.items(), key=lambda item: -item[1].mean))

    def _can_judge(self, name: str) -> bool:
        was_tried = any(name in params for params in self._tried)
        return was_tried and all(spreading.required(self._space, [name]).values())
