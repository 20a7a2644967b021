"""The conditions between parameters: which are active, given the values of their parents."""

from __future__ import annotations

import collections
import graphlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from lazygp_jax.numerics.conditions import Conditions
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter, Value, identity

_MOST_STATES = 4096  # of the count, beyond which it gives an upper bound
_SLACK = 1e-6  # a coordinate in float32 still falls in its value's interval


class NoSuchValue(ValueError):
    """A condition names a value that its parent cannot take."""


def can_take(kind: Parameter, value: Any) -> bool:
    try:
        kind.accept(value)
    except ValueError:
        return False
    return not (isinstance(kind, Int) and (value - kind.low) % kind.step)


def _accepted(
    name: str, when: Any, kinds: Mapping[str, Parameter], former: Mapping[str, Sequence[Any]]
) -> dict[str, dict[tuple, Any]]:
    """For each parent, the values under which the parameter is active, by their identity."""
    if not isinstance(when, Mapping):
        raise ValueError(
            f"Parameter {name!r}: when must be a dict from parents to their values, such as "
            f"{{'optimizer': ['sgd']}}, not {when!r}."
        )
    accepted = {}
    for parent, values in when.items():
        start = f"Parameter {name!r} depends on {parent!r}"
        if parent not in kinds:
            raise ValueError(f"{start}, which is not in the space; it has {list(kinds)}.")
        if isinstance(kind := kinds[parent], Float):
            raise ValueError(f"{start}, a Float; a parent must be a Categorical, Ordinal or Int.")
        if not values or isinstance(values, range):
            raise ValueError(f"{start} by {values!r}; give from 1 to 100,000 of its values.")
        had = set(map(identity, former.get(parent, ())))
        gone = {key: v for v in values if isinstance(v, Value) and (key := identity(v)) in had}
        left = [v for v in values if not (isinstance(v, Value) and identity(v) in gone)]
        try:
            accepted[parent] = {identity(value): value for value in map(kind.accept, left)} | gone
        except ValueError as error:
            raise NoSuchValue(f"{start} by a value that it cannot take: {error}.") from None
        if not (gone or any(can_take(kind, value) for value in left)):
            raise NoSuchValue(f"{start} being {values[0]!r}, which its step skips.")
    return accepted


class Tree:
    def __init__(self, kinds: Mapping[str, Parameter], former: Mapping[str, Sequence[Any]]) -> None:
        """A condition may also name a parent's `former` values, which only earlier trials have."""
        self._kinds = kinds
        self.parents = {
            name: _accepted(name, kind.when, kinds, former)
            for name, kind in kinds.items()
            if kind.when is not None
        }
        sorter = graphlib.TopologicalSorter({name: self.parents.get(name, ()) for name in kinds})
        try:
            self.order = list(sorter.static_order() if self.parents else kinds)  # parents first
        except graphlib.CycleError as error:
            circle = " -> ".join(map(repr, error.args[1]))
            raise ValueError(f"The conditions form a circle, {circle}; remove one.") from None

    def is_ruled_out(self, name: str, params: Mapping[str, Any], inactive: Set[str]) -> bool:
        """A parent that has no value yet, and is not `inactive`, rules nothing out."""
        return name in self.parents and any(
            parent in inactive or (parent in params and identity(params[parent]) not in values)
            for parent, values in self.parents[name].items()
        )

    def ruled_out(self, params: Mapping[str, Any]) -> set[str]:
        inactive: set[str] = set()
        for name in self.order if self.parents else ():
            if self.is_ruled_out(name, params, inactive):
                inactive.add(name)
        return inactive

    def children(self, parent: str) -> list[str]:
        return [name for name, parents in self.parents.items() if parent in parents]

    def _branches(self, parent: str) -> collections.Counter[frozenset[str]]:
        """How many of the parameter's values rule out each set of its children."""
        kind, children = self._kinds[parent], self.children(parent)
        named = {key for child in children for key in self.parents[child][parent]}
        named = {key for key in named if can_take(kind, key[1])}
        branches = collections.Counter(
            frozenset(c for c in children if key not in self.parents[c][parent]) for key in named
        )
        branches[frozenset(children)] += (kind.count or 0) - len(named)
        return +branches

    def widest_fork(self) -> int:
        """The most branches that any one parent has."""
        parents = {parent for conditions in self.parents.values() for parent in conditions}
        return max((len(self._branches(parent)) for parent in parents), default=1)

    def named_values(self, parent: str) -> list[Any]:
        """Those of the parameter's values that a condition names."""
        listed = (self.parents[child][parent] for child in self.children(parent))
        return list({key: value for values in listed for key, value in values.items()}.values())

    def _cut_off(self) -> set[str]:
        """The parameters that only a former value of an ancestor makes active."""
        found: set[str] = set()
        for name in self.order:
            for parent, values in self.parents.get(name, {}).items():
                kind = self._kinds[parent]
                if parent in found or not any(can_take(kind, v) for v in values.values()):
                    found.add(name)
        return found

    def _depth_first(self) -> Iterator[str]:
        """Parents first, and each child as soon as it can be, so that few are waiting at once."""
        sorter = graphlib.TopologicalSorter({n: self.parents.get(n, ()) for n in self._kinds})
        sorter.prepare()
        ready = list(sorter.get_ready())
        while ready:
            yield (name := ready.pop())
            sorter.done(name)
            ready += sorter.get_ready()

    def count(self) -> int | None:
        """How many points there are, at most, or None for a continuum."""
        if {name for name, kind in self._kinds.items() if kind.count is None} - self._cut_off():
            return None
        ways = collections.Counter({frozenset[str](): 1})  # by what is ruled out and yet to come
        for name in self._depth_first():
            if len(ways) > _MOST_STATES:
                return math.prod(kind.count or 1 for kind in self._kinds.values())
            before, ways, branches = ways, collections.Counter(), self._branches(name)
            for inactive, count in before.items():
                if name in inactive:
                    ways[inactive.union(self.children(name)) - {name}] += count
                    continue
                for ruled_out, values in branches.items():
                    ways[inactive | ruled_out] += count * values
        return ways.total()

    def points(self, params: dict[str, Any] | None = None, start: int = 0) -> Iterator[dict]:
        """Every point of a finite space."""
        params = params or {}
        inactive = self.ruled_out(params)
        ahead = [i for i in range(start, len(self.order)) if self.order[i] not in inactive]
        if not ahead:
            yield params
            return
        kind = self._kinds[name := self.order[ahead[0]]]
        for level in range(kind.count or 0):
            yield from self.points(params | {name: kind.level(level)}, ahead[0] + 1)

    def encoded(
        self, coordinates: Callable[[int, str, Sequence[Any]], np.ndarray], resting: np.ndarray
    ) -> Conditions | None:
        """The conditions as arrays, given the coordinates of a parameter's values."""
        if not self.parents:
            return None
        names = list(self._kinds)
        conditions: dict[tuple, int] = {}
        needs: dict[str, set[int]] = collections.defaultdict(set)
        for name in self.order:
            for parent, values in self.parents.get(name, {}).items():
                place, runs = names.index(parent), _runs(self._kinds[parent], values.values())
                ends = tuple(tuple(coordinates(place, parent, run).tolist()) for run in runs)
                number = conditions.setdefault((place, ends), len(conditions))
                needs[name] |= needs[parent] | {number}
        width = max(len(ends) for _, ends in conditions)
        bounds = np.array([ends + ends[:1] * (width - len(ends)) for _, ends in conditions])
        return Conditions(
            np.array([place for place, _ in conditions]),
            bounds[..., 0] - _SLACK,
            bounds[..., 1] + _SLACK,
            np.array([[c in needs[name] for c in range(len(conditions))] for name in names]),
            resting,
        )


def _runs(kind: Parameter, values: Any) -> list[list[Any]]:
    """The first and last value of each run of consecutive whole numbers. A choice stands alone."""
    if isinstance(kind, Categorical | Ordinal):
        return [[value, value] for value in values]
    runs: list[list[Any]] = []
    for value in sorted(values):
        if runs and value == runs[-1][1] + 1:
            runs[-1][1] = value
        else:
            runs.append([value, value])
    return runs
