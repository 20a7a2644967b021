"""Judges points by a space's constraints, thousands at a time.

This works in floats, so `Space.allows` has the last word on a point.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from lazygp_jax.space.encoding import Space
from lazygp_jax.space.expressions import ARITHMETIC, COMPARISONS, ROUNDING, Tree
from lazygp_jax.space.parameters import Categorical, Ordinal

_BISECTIONS, _NEWTON_STEPS = 16, 6
_CODES = -1e300  # text and None become numbers about here, which no sum of params reaches


def _conjuncts(tree: Tree) -> list[Tree]:
    return [part for each in tree[1:] for part in _conjuncts(each)] if tree[0] == "and" else [tree]


def _operate(kind: str, left: Any, right: Any) -> Any:
    """It forgives rounding errors as `expressions` does."""
    if kind in COMPARISONS:
        is_same = abs(left - right) < ROUNDING * np.maximum(abs(left), abs(right))
        return 1.0 * COMPARISONS[kind](np.where(is_same, right, left), right)
    result = ARITHMETIC[kind](left, right)
    if kind in ("//", "%"):
        whole = np.round(ratio := left / right)
        return np.where(abs(ratio - whole) <= ROUNDING * abs(ratio), whole * (kind == "//"), result)
    return np.where(abs(result) < ROUNDING * abs(left), 0, result) if kind in "+-" else result


class Constraints:
    def __init__(self, space: Space) -> None:
        self._space, self._codes = space, {None: _CODES, "": _CODES * 1.001}
        named = {name for constraint in space.constraints for name in constraint.names}
        self.involved = np.array([name in named for name in space])
        self._continuous = self.involved & np.array([not axis.levels for axis in space.axes])
        self._parts = [
            (part, [list(space).index(name) for name in constraint.names])
            for constraint in space.constraints
            for part in _conjuncts(constraint.tree)
        ]
        self._equalities = [
            (part, places)
            for part, places in self._parts
            if part[0] == "==" and self._continuous[places].any()
        ]
        self.has_equalities = bool(self._equalities)  # of floats, which no draw meets by chance

    def _number(self, value: Any) -> float:
        if value is None or isinstance(value, str):
            return self._codes.setdefault(value, _CODES * (1 + len(self._codes) / 1000))
        return float(value)

    def _values(self, i: int, name: str, u: np.ndarray) -> np.ndarray:
        kind, axis = self._space[name], self._space.axes[i]
        value = self._space.number_at(i, u.clip(axis.lower, axis.upper))
        if not axis.levels:
            return value
        level = np.round((value - axis.first) / axis.step).clip(0, axis.levels - 1)
        if isinstance(kind, Categorical | Ordinal):
            return np.array([self._number(choice) for choice in kind.choices])[level.astype(int)]
        return np.round(
            axis.first + level * axis.step, 14 - int(np.log10(float(abs(kind.high) + axis.step)))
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
        return _operate(kind, left, others[0])

    def _columns(self, x: np.ndarray) -> dict[str, np.ndarray]:
        names, places = list(self._space), np.flatnonzero(self.involved).tolist()
        return {names[i]: self._values(i, names[i], x[:, i]) for i in places}

    @np.errstate(all="ignore")
    def _broken(self, x: np.ndarray, columns: dict[str, np.ndarray]) -> np.ndarray:
        active = self._space.is_active(x)
        broken = [
            ~self._truth(self._evaluate(part, columns)) & active[:, places].all(axis=1)
            for part, places in self._parts
        ]
        return np.stack(broken, axis=1)

    def hold(self, x: np.ndarray) -> np.ndarray:
        """At each of the coordinates x [m, d]."""
        return np.asarray(~self._broken(x, self._columns(x)).any(axis=1))

    @np.errstate(all="ignore")
    def _difference(self, tree: Tree, columns: dict[str, np.ndarray]) -> Any:
        """Between a comparison's sides; for `or`, the least. Without a distance it is 1."""
        if tree[0] == "or":
            return functools.reduce(
                np.minimum, (abs(self._difference(t, columns)) for t in tree[1:])
            )
        if tree[0] not in COMPARISONS:
            return 1.0
        found = self._evaluate(tree[1], columns) - self._evaluate(tree[2], columns)
        return np.where(abs(found) < -_CODES * 1e-10, found, 1.0)

    def violations(self, x: np.ndarray) -> np.ndarray:
        """How far each point is from meeting each condition, [m, conditions]; 0 where it does."""
        columns = self._columns(x)
        gaps = [np.broadcast_to(self._difference(part, columns), len(x)) for part, _ in self._parts]
        return np.where(self._broken(x, columns), abs(np.stack(gaps, axis=1)) + 1e-30, 0)

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        columns, active = self._columns(x), self._space.is_active(x)
        found = [self._difference(t, columns) * active[:, i].all(1) for t, i in self._equalities]
        return np.stack(found, axis=1)

    def settled(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The points in the box, on their grids, and on the equalities by Newton's method."""
        x = x.clip(lower, upper)
        for i, (name, axis) in enumerate(zip(self._space, self._space.axes, strict=True)):
            if not axis.levels:
                continue
            if isinstance(self._space[name], Categorical | Ordinal):
                value = np.round(x[:, i] * axis.stretch + axis.shift).clip(0, axis.levels - 1)
            else:
                value = self._values(i, name, x[:, i])
            x[:, i] = ((np.log10(value) if axis.log else value) - axis.shift) / axis.stretch
        free = np.flatnonzero(self._continuous & (lower < upper))
        for _ in range(_NEWTON_STEPS if self._equalities and len(free) else 0):
            residual, steps = self._residuals(x), np.where(x[:, free] < 0.5, 1e-7, -1e-7)
            nudged = x + np.eye(x.shape[1])[free, None] * steps.T[..., None]
            changes = self._residuals(np.vstack(nudged)).reshape(len(free), *residual.shape)
            jacobian = ((changes - residual) / steps.T[..., None]).transpose(1, 2, 0)
            x[:, free] -= (np.linalg.pinv(jacobian) @ residual[..., None])[..., 0]
            x = x.clip(lower, upper)
        return x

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
