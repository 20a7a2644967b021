"""Foresees which shapes the model's steps will have next, and has those compiled."""

from __future__ import annotations

import os
from typing import NamedTuple

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History
from lazygp_jax.runtime import background, step_keys
from lazygp_jax.runtime.capacities import capacity_for
from lazygp_jax.search.options import Options, method_of
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.proposers import sharing, trust_region
from lazygp_jax.search.surrogates import subset

_MARGIN = 1.25  # the next capacity is compiled when the present one is 80% full
_MOST_ROWS = 2048  # beyond this a rehearsal takes real memory, and compiling is a small part


class Stage(NamedTuple):
    """What the shapes of a step depend on, besides the problem and the options."""

    capacity: int
    failures: bool
    slopes: bool
    in_region: bool


class Order(NamedTuple):
    key: str  # of the stage's list of programs, which is written once they are compiled
    stage: Stage
    problem: Problem
    options: Options


class Compiler:
    """One study's. What it does or fails to do changes only how long a suggestion takes."""

    def __init__(self, problem: Problem, options: Options) -> None:
        built_in = all(isinstance(part, str) for part in (options.kernel, options.acquisition))
        self._applies = options.strategy == "gp" and options.device.startswith("cpu") and built_in
        self._applies &= options.parts is None and not problem.space.scales
        has_region = "trust_region" in method_of(options).names
        self._has_region = has_region and trust_region.is_wanted(problem, options)
        self._problem = problem
        self._options = options.of_the_model()
        self._selection = subset.selection(options)
        self._most_rows = _MOST_ROWS if options.surrogate == "exact" else subset.MOST_ROWS
        # It leaves out names, ranges and the seed, which no step depends on.
        space = problem.space
        counts = problem.n_objectives, problem.n_constraints, len(problem.prior)
        conditions = [part.shape for part in space.conditions or ()]
        shape = len(space), space.categorical.any(), conditions, bool(space.constraints), counts
        self._described = repr((shape, bool(space.defaults), self._options))
        self._settled: set[Stage] = set()  # compiled, being compiled, or impossible to compile
        self._next: list[Stage] = []
        self._used: dict[bool, Stage] = {}  # the latest, by whether it is a region's
        self._n_listed = len(step_keys.programs_used)

    def _stage(self, history: History, n_rows: int, *, in_region: bool) -> Stage:
        whole_space = capacity_for(min(max(n_rows, 1), self._most_rows))
        n_worked = history.n_complete + history.n_stopped + len(history.superseded)
        return Stage(
            capacity=trust_region.FIRST if in_region else whole_space,
            failures=len(history) > n_worked,
            slopes=history.n_slopes > 0,
            in_region=in_region,
        )

    def _n_rows(self, history: History) -> int:
        return self._selection.size(history) + len(history.pending)

    def _coming(self, history: History) -> list[Stage]:
        """A long study takes steps of both kinds, until the whole space is no longer affordable."""
        n_rows = int((_MARGIN if self._used else 1) * self._n_rows(history))
        whole_space = self._stage(history, n_rows, in_region=False)
        if not (self._has_region and trust_region.suits(history) and n_rows > trust_region.FIRST):
            return [whole_space]
        region = self._stage(history, n_rows, in_region=True)
        return [whole_space, region] if sharing.is_shared(len(history)) else [region]

    def _key(self, stage: Stage) -> str:
        code = step_keys.machine(), step_keys.SOURCES_AT_IMPORT
        flags = os.environ.get("XLA_FLAGS", "")  # those that a background compiler would get
        return step_keys.digest(code, flags, stage, self._described)

    def prepare(self, history: History) -> None:
        """Start on the steps that the study will need next. It never waits."""
        background.reap()
        if not self._applies:
            return
        self._next = self._coming(history)
        for stage in self._next:
            used = self._used.get(stage.in_region)
            if stage in self._settled or (used and stage.capacity <= used.capacity):
                continue
            order = Order(self._key(stage), stage, self._problem, self._options)
            if background.start("lazygp_jax.search.rehearsal", order.key, order):
                self._settled.add(stage)

    def preload(self) -> None:
        """Start to load the programs of the stages that were prepared last."""
        for stage in self._next:
            background.preload(self._key(stage), self._options.device, self._options.dtype)

    def note(self, history: History, start: Start) -> None:
        """A suggestion of the model's has compiled its stage, so no other process need do it."""
        if self._applies and start.origin == "model":
            in_region = start.proposer in sharing.LOCAL
            stage = self._stage(history, self._n_rows(history), in_region=in_region)
            if stage != self._used.get(in_region):
                self._used[in_region] = stage
                programs = step_keys.programs_used[self._n_listed :]
                background.list_programs(self._key(stage), programs)
        self._n_listed = len(step_keys.programs_used)
