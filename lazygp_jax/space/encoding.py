"""A search space, and the one encoding between its params and a model's coordinates.

A number or an ordered level becomes a coordinate in [0, 1], linear in its scale. A grid's range is
widened by half a step at each end, so that its first and last values get their fair share. A
category becomes its index.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.space.parameters import (
    Categorical,
    Float,
    Ordinal,
    Parameter,
    identity,
    is_finite_number,
    plain,
)

Params = dict[str, Any]


class Axis(NamedTuple):
    """One parameter's encoding. The fields are those of `acquisition.domain.Domain`."""

    lower: float
    upper: float
    levels: int
    categorical: bool
    log: bool
    shift: float
    stretch: float
    first: float
    step: float


def _axis(kind: Parameter) -> Axis:
    levels = kind.count or 0
    if isinstance(kind, Categorical):
        return Axis(-0.5, levels - 0.5, levels, True, False, 0.0, 1.0, 0.0, 1.0)
    if isinstance(kind, Ordinal):
        return Axis(0.0, 1.0, levels, False, False, -0.5, levels, 0.0, 1.0)
    low, high, step = kind.low, kind.high, kind.step or abs(kind.low) or 1.0
    if levels:
        low, high = low - step / 2, kind.level(levels - 1) + step / 2
    if kind.log:
        low, high = math.log10(max(low, kind.low / 2)), math.log10(high)
    return Axis(0.0, 1.0, levels, False, kind.log, low, (high - low) or 1.0, kind.low, step)


def _checked(name: Any, kind: Any) -> Parameter:
    if not isinstance(name, str) or not name:
        raise ValueError(f"A parameter's name must be a non-empty string, not {name!r}.")
    if isinstance(kind, list):
        kind = (Ordinal if all(is_finite_number(plain(v)) for v in kind) else Categorical)(kind)
    if not isinstance(kind, Parameter):
        raise ValueError(
            f"Parameter {name!r} is {kind!r}; make it a Float, Int, Categorical, Ordinal or list."
        )
    if problem := kind.problem():
        raise ValueError(f"Parameter {name!r}: {problem}.")
    return kind


class Space(Mapping[str, Parameter]):
    """A checked, read-only mapping from names to parameters."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError(
                "The space must be a dict with at least one parameter, such as "
                f"{{'lr': Float(1e-5, 1e-1, log=True)}}, not {parameters!r}."
            )
        self._kinds = {name: _checked(name, kind) for name, kind in parameters.items()}
        self.axes = [_axis(kind) for kind in self._kinds.values()]
        self.stretch = np.array([axis.stretch for axis in self.axes], float)
        self.categorical = np.array([axis.categorical for axis in self.axes])
        self.size = math.prod(a.levels for a in self.axes) or None  # None for a continuum

    def __getitem__(self, name: str) -> Parameter:
        return self._kinds[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._kinds)

    def __len__(self) -> int:
        return len(self._kinds)

    def __repr__(self) -> str:
        return repr(self._kinds)

    def accept(self, params: Any, *, outside: bool = False, partial: bool = False) -> Params:
        """`params` as plain values in the space's order, or a ValueError that names the culprit.

        `outside` allows numbers beyond their bounds, and `partial` allows missing parameters.
        """
        if not isinstance(params, Mapping):
            raise ValueError(f"Params must be a dict with the keys {list(self)}, not {params!r}.")
        if unknown := [name for name in params if name not in self._kinds]:
            raise ValueError(f"Unknown parameter {unknown[0]!r}; the space has {list(self)}.")
        accepted = {}
        for name, kind in self._kinds.items():
            if name in params:
                try:
                    accepted[name] = kind.accept(params[name], outside=outside)
                except ValueError as error:
                    raise ValueError(f"Parameter {name!r}: {error}.") from None
            elif not partial:
                raise ValueError(f"Parameter {name!r} is missing; give a value for it.")
        return accepted

    def key(self, params: Params) -> tuple:
        """Equal for the same point."""
        return tuple([identity(params[name]) for name in self._kinds])

    def encode(self, points: Sequence[Params]) -> np.ndarray:
        """Coordinates [n, d]."""
        x = np.empty((len(points), len(self)))
        for i, ((name, kind), axis) in enumerate(zip(self._kinds.items(), self.axes, strict=True)):
            values = [params[name] for params in points]
            if isinstance(kind, Categorical | Ordinal):
                values = [kind.index(value) for value in values]
            if axis.log:
                values = [math.log10(value) for value in values]
            x[:, i] = (np.array(values, float) - axis.shift) / axis.stretch
        return x

    def decode(self, x: np.ndarray) -> Params:
        """The nearest allowed params. No rounding error can take a value out of its bounds."""
        params = {}
        for (name, kind), axis, u in zip(self._kinds.items(), self.axes, x.tolist(), strict=True):
            value = min(max(u, axis.lower), axis.upper) * axis.stretch + axis.shift
            value = 10**value if axis.log else value
            if axis.levels:
                level = round((value - axis.first) / axis.step)
                params[name] = kind.level(min(max(level, 0), axis.levels - 1))
            elif isinstance(kind, Float):
                value = kind.low if u <= 0 else kind.high if u >= 1 else value
                params[name] = float(min(max(value, kind.low), kind.high))
        return params

    def from_unit(self, fractions: np.ndarray) -> Params:
        """The params that lie these fractions of the way along each parameter."""
        lower, upper = np.array([(axis.lower, axis.upper) for axis in self.axes]).T
        return self.decode(lower + fractions * (upper - lower))

    def grid(self) -> Iterator[Params]:
        """Every point of a finite space."""
        kinds = self._kinds.values()
        for levels in itertools.product(*(range(axis.levels) for axis in self.axes)):
            yield {n: kind.level(i) for n, kind, i in zip(self, kinds, levels, strict=True)}

    def accept_gradient(self, grad: Any) -> dict[str, float]:
        """The finite derivatives in `grad`. One that is NaN or infinite is simply not known."""
        if not isinstance(grad, Mapping):
            raise ValueError(f"grad must be a dict from parameter names to numbers, not {grad!r}.")
        accepted = {}
        for name, slope in grad.items():
            if name not in self._kinds:
                raise ValueError(f"Unknown parameter {name!r} in grad; the space has {list(self)}.")
            if not isinstance(self[name], Float):
                raise ValueError(f"Parameter {name!r} is not a Float; leave it out of grad.")
            if not isinstance(slope := plain(slope), int | float):
                raise ValueError(f"The derivative for {name!r} must be a number, not {slope!r}.")
            if math.isfinite(slope):
                accepted[name] = float(slope)
        return accepted

    def encode_gradient(self, params: Params, grad: Mapping[str, float]) -> np.ndarray:
        """Derivatives [d] by the coordinates, NaN where unknown."""
        return np.array(
            [
                grad[name] * axis.stretch * (params[name] * math.log(10) if axis.log else 1)
                if name in grad
                else math.nan
                for name, axis in zip(self, self.axes, strict=True)
            ]
        )
