"""The runs that share their static params, and the step that they are making."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from lazygp_jax.core import outcome
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.population import stack
from lazygp_jax.runners.population.compiled import Compiled, Inputs
from lazygp_jax.runners.population.stack import Placement, Stack
from lazygp_jax.runners.population.states import Leaves

UNRANKED = (True, math.inf)  # behind every step that has a value
_MOST_SLACK = 4  # a stack that is so many times too wide is made again


@dataclass(eq=False)
class Run:
    trial: Trial
    inputs: Inputs
    step: int  # the last whose result has been read
    saved_at: float
    cost_of_a_step: float | None = None
    batch: tuple | None = None  # for the next step that it starts
    unheard: Any = None  # the result of its last step, until the study has it
    best: tuple[bool, float] = UNRANKED  # the rank of its best step so far


class _UnderWay(NamedTuple):
    results: Any
    places: dict[Run, int]
    before: Leaves  # the stack that it began from


def _by_place(results: Any) -> list[outcome.Value]:
    results = jax.device_get(results)
    outcome.result(jax.tree.map(lambda a: a[0], results))  # which says what is wrong with it
    if not isinstance(results, Mapping):
        return results.astype(float).ravel().tolist()
    if not results:
        raise ValueError("step returned an empty dict. Return the value, or a dict of metrics.")
    columns = [a.astype(float).ravel().tolist() for a in results.values()]
    return [dict(zip(results, row, strict=True)) for row in zip(*columns, strict=True)]


class Group:
    def __init__(self, compiled: Compiled, placement: Placement, widths: range) -> None:
        self.compiled = compiled
        self.places: dict[Run, int] = {}
        self._placement = placement
        self._widths = widths
        self._under_way: _UnderWay | None = None
        self._stack: Stack | None = None
        self._free: list[int] = []
        self._inputs: Inputs | None = None  # of all places, until one of them gets another run

    @property
    def is_stepping(self) -> bool:
        return self._under_way is not None

    def next_index(self, run: Run) -> int:
        """How many steps the run has started."""
        return run.step + bool(self._under_way and run in self._under_way.places)

    def _width_for(self, needed: int) -> int:
        """Groups share the places, so each has a power of two, which bounds its compilations."""
        if self._stack and needed <= self._stack.width < _MOST_SLACK * needed:
            return self._stack.width
        power = 2 ** math.ceil(math.log2(needed))
        width = max(min(power, self._widths[-1]), self._widths[0], needed)
        multiple = self._placement.multiple
        return multiple * math.ceil(width / multiple)

    def add(self, run: Run, leaves: Leaves) -> None:
        width = self._width_for(len(self.places) + 1)
        if self._stack and width == self._stack.width:
            self._stack.put(self._free[-1], leaves)
            self.places[run] = self._free.pop()
        else:
            rows = [*map(self._latest, self.places), leaves]
            self._stack = Stack(self.compiled, self._placement, rows, width)
            self.places = {each: place for place, each in enumerate([*self.places, run])}
            self._free = [*reversed(range(len(self.places), width))]
        self._inputs = None

    def remove(self, run: Run) -> None:
        if run in self.places:
            self._free.append(self.places.pop(run))

    def _latest(self, run: Run) -> Leaves:
        assert self._stack
        return stack.row(self._stack.leaves, np.int32(self.places[run]))

    def state_of(self, run: Run) -> Leaves:
        """After `run.step`, though the next may be under way."""
        if self._under_way and run in self._under_way.places:
            return stack.row(self._under_way.before, np.int32(self._under_way.places[run]))
        return self._latest(run)

    def start_step(self) -> None:
        """Every run must have its batch."""
        assert self._stack
        runs = [next(iter(self.places))] * self._stack.width
        for run, place in self.places.items():
            runs[place] = run
        if self._inputs is None:
            seeds = np.array([run.inputs.seed for run in runs])
            self._inputs = Inputs(seeds, np.array([run.inputs.values for run in runs]))
        batch = jax.tree.map(lambda *rows: np.stack(rows), *(run.batch for run in runs))
        before = self._stack.leaves
        results = self._stack.advance(self._inputs._replace(batch=batch))
        self._under_way = _UnderWay(results, dict(self.places), before)
        for run in self.places:
            run.batch = None

    def await_step(self) -> None:
        under_way = self._under_way
        assert under_way
        self._under_way = None
        results = _by_place(under_way.results)
        for run, place in under_way.places.items():
            if run in self.places:
                run.step += 1
                run.unheard = results[place]
