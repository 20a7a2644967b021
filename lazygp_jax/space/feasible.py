"""Finds points that meet a space's constraints, thousands at a time.

This works in floats, so `Space.allows` has the last word on a point.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from lazygp_jax.space.encoding import Space
from lazygp_jax.space.expressions import ARITHMETIC, COMPARISONS, Tree
from lazygp_jax.space.parameters import Categorical, Ordinal

_FIRST_BATCH, _LARGEST_BATCH, _MOST_DRAWS = 2**8, 2**15, 2**21
_BISECTIONS = 16
_CODES = -1e300  # text and None become numbers about here, which no sum of params reaches


class Constraints:
    def __init__(self, space: Space) -> None:
        self._space, self._codes = space, {None: _CODES, "": _CODES * 1.001}
        named = {name for constraint in space.constraints for name in constraint.names}
        self.involved = np.array([name in named for name in space])
        self._continuous = self.involved & np.array([not axis.levels for axis in space.axes])

    def _number(self, value: Any) -> float:
        if value is None or isinstance(value, str):
            return self._codes.setdefault(value, _CODES * (1 + len(self._codes) / 1000))
        return float(value)

    def _values(self, i: int, name: str, u: np.ndarray) -> np.ndarray:
        kind, axis = self._space[name], self._space.axes[i]
        value = u.clip(axis.lower, axis.upper) * axis.stretch + axis.shift
        value = 10**value if axis.log else value
        if not axis.levels:
            return value
        level = np.round((value - axis.first) / axis.step).clip(0, axis.levels - 1)
        if isinstance(kind, Categorical | Ordinal):
            return np.array([self._number(choice) for choice in kind.choices])[level.astype(int)]
        return np.round(
            axis.first + level * axis.step, 14 - int(np.log10(abs(kind.high) + axis.step))
        )

    def _truth(self, values: Any) -> np.ndarray:
        return (values != 0) & (values != self._codes[None]) & (values != self._codes[""])

    def _evaluate(self, tree: Tree, columns: dict[str, np.ndarray]) -> Any:
        kind, first, *rest = tree
        if kind in ("name", "value"):
            return columns[first] if kind == "name" else np.float64(self._number(first))
        left, *others = (self._evaluate(part, columns) for part in (first, *rest))
        if kind in ("neg", "not"):
            return -left if kind == "neg" else 1.0 - self._truth(left)
        if kind in ("and", "or"):
            return functools.reduce(
                lambda a, b: np.where(self._truth(a) == (kind == "or"), a, b), others, left
            )
        return 1.0 * (COMPARISONS | ARITHMETIC)[kind](left, others[0])

    def hold(self, x: np.ndarray) -> np.ndarray:
        """At each of the coordinates x [m, d]."""
        space, names = self._space, list(self._space)
        columns = {
            names[i]: self._values(i, names[i], x[:, i])
            for i in np.flatnonzero(self.involved).tolist()
        }
        active, held = space.is_active(x), np.ones(len(x), bool)
        for constraint in space.constraints:
            applies = active[:, [names.index(name) for name in constraint.names]].all(axis=1)
            with np.errstate(all="ignore"):
                held &= self._truth(self._evaluate(constraint.tree, columns)) | ~applies
        return held

    def _snapped(self, x: np.ndarray) -> np.ndarray:
        """Conditions are read from coordinates that are on their grids."""
        for name in {parent for found in self._space.tree.parents.values() for parent in found}:
            axis = self._space.axes[i := list(self._space).index(name)]
            if isinstance(self._space[name], Categorical | Ordinal):
                value = np.round(x[:, i] * axis.stretch + axis.shift).clip(0, axis.levels - 1)
            else:
                value = self._values(i, name, x[:, i])
            x[:, i] = ((np.log10(value) if axis.log else value) - axis.shift) / axis.stretch
        return x

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Up to `count` uniform draws from what is allowed; none if two million tries fail."""
        found, size, tried = np.empty((0, len(self._space))), _FIRST_BATCH, 0
        while len(found) < count and tried < _MOST_DRAWS:
            x = self._snapped(self._space.at(rng.random((size, len(self._space)))))
            found, tried = np.vstack([found, x[self.hold(x)]]), tried + size
            size = min(4 * size, _LARGEST_BATCH)
        return found[:count]

    def repaired(self, x: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Each row of x that is not allowed, moved to the boundary towards that row of `inside`.

        Only floats move. Where that is not enough, the row takes the other's discrete values first.
        """
        x, broken = x.copy(), ~self.hold(x)
        start, inside = x[broken], inside[broken]
        goal = np.where(self._continuous, inside, start)
        swapped = ~self.hold(goal)[:, None] & self.involved & ~self._continuous
        start, goal = np.where(swapped, inside, start), np.where(swapped, inside, goal)
        goal = np.where(self.hold(start)[:, None], start, goal)
        for _ in range(_BISECTIONS * self._continuous.any()):
            middle = (start + goal) / 2
            held = self.hold(middle)[:, None]
            start, goal = np.where(held, start, middle), np.where(held, middle, goal)
        x[broken] = goal
        return x
