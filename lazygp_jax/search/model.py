"""A study's model: feeds a data set to `bo`'s compiled functions, with the goal that suits it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lazygp_jax.acquisition import functions, maximiser
from lazygp_jax.acquisition.density import Density
from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.bo import goals, proposal, recipe
from lazygp_jax.numerics.arrays import padded
from lazygp_jax.numerics.conditions import Conditions
from lazygp_jax.search import (
    dataset,
    escape,
    fronts,
    guest,
    kernel_fits,
    output_model,
    prior,
    regions,
    stopping,
)
from lazygp_jax.search.compilation import as_key, draw_key_data, quick_jit
from lazygp_jax.search.constrained import ConstrainedSearch
from lazygp_jax.search.dataset import Dataset
from lazygp_jax.search.forecast import Forecaster
from lazygp_jax.search.history import History, KernelFit
from lazygp_jax.search.options import CUSTOM, Options
from lazygp_jax.search.output_model import OutputModel
from lazygp_jax.search.rows import Rows
from lazygp_jax.search.subset import Subset
from lazygp_jax.space.encoding import Space

_QUERY_BLOCK = 256
_MOST_SEPARATE = 4  # more outputs than this share one kernel, and so one factor


def _propose_from(key_data: jax.Array, *arguments: Any, n_starts: int) -> maximiser.Maxima:
    return proposal.propose(as_key(key_data), *arguments, n_starts)  # type: ignore[call-arg]


_propose = quick_jit(_propose_from, static_argnames="n_starts")
_expected_gaps = quick_jit(proposal.expected_gaps)


class _Conditioned(NamedTuple):
    data: Dataset
    rows: list[Rows]  # for each output
    outputs: proposal.Outputs

    def losses(self, gaps: np.ndarray) -> np.ndarray:
        """Gaps [m, outputs, ...] in their outputs' own units."""
        with np.errstate(over="ignore", invalid="ignore"):
            columns = [r.scale.loss(gaps[:, i].astype(float)) for i, r in enumerate(self.rows)]
        return np.stack(columns, axis=1)

    def by_row(self, values: np.ndarray, dtype: Any, fill: float = 0) -> np.ndarray:
        """A value for each result, spread over the rows of the states."""
        return padded(values[self.rows[0].index], self.outputs.states[0].capacity, dtype, fill)


class Model:
    def __init__(
        self,
        space: Space,
        options: Options,
        past: prior.Prior | None,
        forecaster: Forecaster | None = None,
        thresholds: Sequence[float | None] | None = None,
    ) -> None:
        self.space, self.options = space, options
        self._forecaster, self._thresholds = forecaster, thresholds
        self._device, self._dtype = guest.find_device(options.device), np.dtype(options.dtype)
        self._outputs: list[OutputModel] = []
        self._local = OutputModel(space, dataclasses.replace(options, fit_restarts=0))
        self._local_fit: tuple[regions.TrustRegion, KernelFit] | None = None
        self._descents, self._floats = regions.Descents(), regions.plain_floats(space)
        self._subsets = functools.cache(Subset)
        columns = [np.array(column) for column in zip(*space.axes, strict=True)]
        with self._own_settings(0):
            arrays: list[Any] = [*map(self._on_device, columns), None]
            if space.conditions:
                parent, *rest = space.conditions
                arrays[-1] = Conditions(jax.device_put(parent), *map(self._on_device, rest))
            self._domain = Domain(*arrays)
            self._density = None
            if past:
                fields = past.centres, past.bandwidth, prior.CONCENTRATION
                self._density = Density(*map(self._on_device, fields))

    @functools.cached_property
    def _constrained(self) -> ConstrainedSearch:
        return ConstrainedSearch(self.space, self._domain)

    def _on_device(self, values: Any) -> jax.Array:
        array = np.asarray(values)
        return jax.device_put(array if array.dtype == bool else array.astype(self._dtype))

    def _own_settings(self, n: int) -> Any:
        return guest.own_settings(self._device, self._dtype, n)

    def _descends(self, history: History) -> bool:
        """A trust region needs final losses to rank by, and a kernel that it may turn and zoom."""
        options, outputs = self.options, history.n_objectives + history.n_constraints
        wanted = options.surrogate == "bounded" and options.escape and options.lag != math.inf
        plain = outputs == 1 and not (options.max_steps or history.n_slopes)
        return wanted and plain and isinstance(options.kernel, str) and bool(self._floats.any())

    def data(self, history: History, *, running: bool = True, thinned: bool = True) -> Dataset:
        """What the model of the whole space holds. Descents crowd, so they are `thinned`."""
        if self.options.surrogate == "exact":
            rows, settled = np.arange(len(history)), 0
        else:
            thin_from = regions.FIRST if thinned and self._descends(history) else None
            with_slopes = self.options.gradients == "exact"
            subset = self._subsets(thin_from=thin_from, with_slopes=with_slopes)
            rows, settled = subset.rows(history)
        return dataset.gather(history, self._forecaster, rows, settled, running=running)

    def descent(self, history: History) -> escape.Move | None:
        """The step within the present trust region, if there is one."""
        if not (self._descends(history) and (region := self._descents.region(history))):
            return None
        rows, frame = np.append(region.rows, np.arange(region.n, len(history))), region.frame
        data = dataset.gather(history, None, rows, region.n)
        data = data._replace(x=frame.encode(data.x), running=frame.encode(data.running))
        if self._local_fit is None or self._local_fit[0] is not region:
            first = dataclasses.replace(
                kernel_fits.initial(self.space, self.options, 0), noise=1e-3
            )
            rng = np.random.default_rng(region.n)
            with self._own_settings(len(rows)):
                known = data.select(data.result < region.n)
                self._local_fit = region, self._local.refit(known, first, region.n, False, rng)
        fit = self._local_fit[1]
        return escape.Move(region.lower, region.upper, data=data, fit=fit, frame=frame)

    def _models(self, data: Dataset) -> list[OutputModel]:
        while len(self._outputs) < data.outputs.shape[1]:
            self._outputs.append(OutputModel(self.space, self.options, is_loss=not self._outputs))
        return self._outputs[: data.outputs.shape[1]]

    def _uses_slopes(self, data: Dataset) -> bool:
        """Outputs must have the same rows, so derivatives are rows only if there is one output."""
        alone = self.options.gradients == "exact" and data.outputs.shape[1] == 1
        return alone and not np.isnan(data.slopes).all()

    def refit(self, history: History, rng: np.random.Generator) -> KernelFit:
        data, n = self.data(history), len(history)
        models = self._models(data)
        fits = [kernel_fits.initial(self.space, self.options, n)] * len(models)
        if self.options.lag != math.inf:
            if history.fit and len(history.fit.others) + 1 == len(models):
                fits = history.fit.of_outputs()
            with self._own_settings(len(data.x)):
                fits = [
                    model.refit(data.column(i), last, n, self._uses_slopes(data), rng)
                    for i, (model, last) in enumerate(zip(models, fits, strict=True))
                ]
        return dataclasses.replace(fits[0], others=[dataclasses.asdict(fit) for fit in fits[1:]])

    def _condition(self, data: Dataset, fit: KernelFit, models: list[OutputModel]) -> _Conditioned:
        fits, sharing = fit.of_outputs(), len(models) > _MOST_SEPARATE
        rows, evidence = [], []
        states: list[Any] = []
        for i, own in enumerate(kernel_fits.averaged(fits) if sharing else fits):
            shared = states[0] if sharing and states else None
            found = models[i].condition(data.column(i), own, self._uses_slopes(data), shared)
            rows.append(found[0])
            states += [] if shared else [found[1]]
            evidence.append(found[2])
        return _Conditioned(data, rows, proposal.Outputs(states, evidence))

    def _hypervolume(self, seen: _Conditioned, n_objectives: int) -> goals.Goal:
        data, rows = seen.data, seen.rows[:n_objectives]
        count = len(data.x) + len(data.running)
        # The model's medians, which discount a lucky result and stand in for running trials.
        gaps = np.asarray(_expected_gaps(seen.outputs), float)[:count]
        margins = seen.losses(gaps)[:, n_objectives:]
        margins[: len(data.x)] = data.outputs[:, n_objectives:]
        limits = np.array(self._thresholds or [None] * n_objectives, float)
        limits = np.array([r.scale.gap(limit) for r, limit in zip(rows, limits, strict=True)])
        feasible = np.asarray((margins <= 0).all(axis=1))
        lower, upper, promise = fronts.cells(gaps[:, :n_objectives], feasible, limits)
        promise = padded(promise, seen.outputs.states[0].capacity, self._dtype, np.inf)
        return goals.Hypervolume(lower.astype(self._dtype), upper.astype(self._dtype), promise)

    def _goal(self, history: History, seen: _Conditioned, move: escape.Move) -> goals.Goal:
        options, number, data = self.options, self._dtype.type, seen.data
        goal: goals.Goal
        if (k := history.n_objectives) > 1:
            goal = self._hypervolume(seen, k)
        else:
            turn = len(history) + len(history.pending)
            margin = recipe.margin(turn) if options.escape and not move.frame else 0
            margin += recipe.SCREENING_MARGIN * stopping.is_screening(options, history)
            settings = {"xi": number(options.xi + margin), "beta": number(options.beta)}
            acquisition = functions.bound(options.part("acquisition"), **settings)
            goal = goals.Improvement(acquisition, np.bool_(move.explore))
        if constrained := seen.rows[k:]:
            limits = np.array([rows.scale.gap(np.float64(0)) for rows in constrained], number)
            excess = seen.by_row(np.sign(data.outputs[:, k:].max(axis=1)), self._dtype, np.nan)
            goal = goals.Feasible(goal, limits, excess)
        if self._density and not move.frame:
            strength = number(prior.strength(options, history.epoch()))
            goal = goals.NearPrior(goal, self._density, strength, self._domain)
        if data.failed.any():
            kinds = seen.by_row(data.failed, bool), seen.by_row(~data.failed, bool)
            metric = recipe.typical_lengthscale(self.space.categorical, 1)
            goal = goals.Succeeding(goal, *kinds, metric.astype(number))
        return goal

    def propose(
        self,
        history: History,
        data: Dataset,
        move: escape.Move,
        rng: np.random.Generator,
        count: int,
    ) -> Iterator[tuple[np.ndarray, bool, np.ndarray]]:
        """Promising points, best first: coordinates, whether a local maximum, loss quantiles."""
        assert history.fit is not None
        fit, models = history.fit, self._models(data)
        if move.data is not None:
            data, models = move.data, [self._local]
            fit = move.fit or kernel_fits.for_restart(self.space, len(data.x))
        with self._own_settings(len(data.x)):
            seen = self._condition(data, fit, models)
            goal = self._goal(history, seen, move)
            n_starts = max(self.options.n_starts, 2 ** math.ceil(math.log2(2 * count)))

            def within(region: proposal.Region) -> maximiser.Maxima:
                arguments = draw_key_data(rng), seen.outputs, self._domain, goal, region
                return jax.tree.map(np.asarray, _propose(*arguments, n_starts=n_starts))

            region = proposal.Region(move.lower.astype(self._dtype), move.upper.astype(self._dtype))
            if move.frame:
                frame = [part.astype(self._dtype) for part in move.frame]
                jitter = regions.JITTER * self._floats * rng.normal(size=len(self.space))
                region = region._replace(frame=frame, jitter=jitter.astype(self._dtype))
            x, score, is_peak, gaps = (
                self._constrained.maximize(within, region, data, history.n_objectives, rng)
                if self.space.constraints
                else within(region)
            )
        usable = np.isfinite(score) & np.isfinite(x).all(axis=1)
        forecasts = seen.losses(gaps[usable])[:, 0]
        points = np.asarray(x[usable], float)
        points = move.frame.decode(points) if move.frame else points
        return zip(points, is_peak[usable], forecasts, strict=True)

    def predict(self, history: History, fit: KernelFit, x: np.ndarray) -> np.ndarray:
        """Each output's 2.5%, 50% and 97.5% quantiles at x [m, d]: [m, outputs, 3]."""
        data = self.data(history, running=False, thinned=False)
        with self._own_settings(len(data.x)):
            seen = self._condition(data, fit, self._models(data))
            return seen.losses(output_model.inspect(seen.outputs, None, x, _QUERY_BLOCK)[0])

    def inspect(
        self,
        history: History,
        fit: KernelFit,
        x: np.ndarray,
        *,
        running: bool = False,
        output: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One output's quantiles [m, 3] and the acquisition [m] at x [m, d].

        With `running`, the running trials shrink the variance, as they do when a point is chosen.
        EI and PI come as logarithms. Without the user's own acquisition, it is NaN.
        """
        data = self.data(history, running=running, thinned=False)
        with self._own_settings(len(data.x)):
            seen = self._condition(data, fit, self._models(data))
            usual = escape.usual(self.space)
            goal = None if self.options.acquisition == CUSTOM else self._goal(history, seen, usual)
            gaps, utility = output_model.inspect(seen.outputs, goal, x, _QUERY_BLOCK)
        return seen.losses(gaps)[:, output], utility + (0 if goal else np.nan)
