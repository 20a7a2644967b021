"""A search space, and the one encoding between its params and a model's coordinates.

A number or an ordered level becomes a coordinate in [0, 1], linear in its scale. A grid's range is
widened by half a step at each end, so that its first and last values get their fair share. A
category becomes its index. An inactive parameter rests at a fixed coordinate.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.numerics.conditions import Conditions
from lazygp_jax.space import nesting
from lazygp_jax.space.parameters import (
    NO_DEFAULT,
    Categorical,
    Float,
    Int,
    NearOne,
    Ordinal,
    Parameter,
    Scale,
    default_of,
    identity,
    is_finite_number,
    plain,
)
from lazygp_jax.space.tree import Tree, can_take

Params = dict[str, Any]
_MOST_LISTED = 20_000  # points; a larger constrained space is not counted exactly
_AT_THE_DEFAULT = 1e-7  # a coordinate this near to a default's differs only by rounding


class Coordinates(np.ndarray):
    """Encoded points, as users' own parts get them. They differ from fractions only in their
    categories, and no value shows which is meant, so the type does."""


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
    if isinstance(kind, NearOne):
        low, high = float(kind.nines(low)), float(kind.nines(high))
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


def _checked_compared(kinds: Mapping[str, Parameter], names: Sequence[str]) -> tuple[str, ...]:
    for name in names:
        if name not in kinds:
            raise ValueError(f"compare names {name!r}, which is not among {list(kinds)}.")
        kind = kinds[name]
        if isinstance(kind, Scale) or not isinstance(kind, Categorical | Ordinal):
            raise ValueError(f"compare names {name!r}; make it a Categorical of the methods.")
        if kind.when:
            raise ValueError(f"compare names {name!r}, which every trial must have; drop its when.")
    return tuple(dict.fromkeys(names))


def _defaults(kinds: Mapping[str, Parameter]) -> Params:
    found = {}
    for name, kind in kinds.items():
        try:
            if kind.default is not NO_DEFAULT:
                found[name] = default_of(kind)
        except ValueError as error:
            raise ValueError(
                f"Parameter {name!r}: its default {error}; change the default, or let the "
                "parameter take it."
            ) from None
    return found


def _places(kind: Categorical | Ordinal, former: Sequence[Any]) -> dict[tuple, float]:
    """Each choice's index. A former one comes after the categories, or between its neighbours."""
    places: dict[tuple, float] = {identity(c): float(i) for i, c in enumerate(kind.choices)}
    kept = [(i, places[identity(c)]) for i, c in enumerate(former) if identity(c) in places]
    for i, choice in enumerate(former):
        place = float(len(places))
        if isinstance(kind, Ordinal) and kept:
            then, now = zip(*kept, strict=True)
            place = float(np.interp(i, then, now)) + i - min(max(i, then[0]), then[-1])
        places.setdefault(identity(choice), place)
    return places


def _slope_of_value(kind: Any, value: float) -> float:
    """Its derivative by the place on its scale."""
    if isinstance(kind, NearOne):
        return (1 - value) * math.log(10)
    return value * math.log(10) if kind.log else 1


def _lost(kind: Parameter, had: Sequence[Any]) -> list[Any]:
    """What `Space.former` keeps of the values that a parameter had."""
    gone = [] if isinstance(kind, Float) else [value for value in had if not can_take(kind, value)]
    if isinstance(kind, Int):
        return sorted(v for v in gone if type(v) is int and (v > 0 or not kind.log))
    return list(had) if gone else []


class Space(Mapping[str, Parameter]):
    """A checked, read-only mapping from names to parameters.

    Args:
        constraints: expressions over the params, all of which a suggestion meets.
        former: for a parameter that has lost choices, those that it had, in their order. Earlier
            trials may hold them, and conditions name them. For an Int, only the latter are listed.
        compared: the parameters whose values are methods, which a study compares.
    """

    compared: tuple[str, ...] = ()  # for a space that an earlier release pickled

    def __init__(
        self,
        parameters: Mapping[str, Any],
        constraints: Sequence[Any] = (),
        former: Mapping[str, Sequence[Any]] | None = None,
        compared: Sequence[str] = (),
    ) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError(
                "The space must be a dict with at least one parameter, such as "
                f"{{'lr': Float(1e-5, 1e-1, log=True)}}, not {parameters!r}."
            )
        self._kinds = {name: _checked(name, kind) for name, kind in parameters.items()}
        _defaults(self._kinds)
        self.compared = _checked_compared(self._kinds, compared)
        self.axes = [_axis(kind) for kind in self._kinds.values()]
        self.stretch = np.array([axis.stretch for axis in self.axes], float)
        self.categorical = np.array([axis.categorical for axis in self.axes])
        self.lower, self.upper = np.array([axis[:2] for axis in self.axes], float).T
        if former is None:  # a space that is given again keeps its own
            former = getattr(parameters, "former", {})
        self.former: dict[str, list[Any]] = {
            name: lost
            for name, values in former.items()
            if name in self._kinds and (lost := _lost(self._kinds[name], values))
        }
        self.tree, self.constraints = Tree(self._kinds, self.former), tuple(constraints)
        self._places = {
            name: _places(kind, self.former.get(name, ()))
            for name, kind in self._kinds.items()
            if isinstance(kind, Categorical | Ordinal)
        }
        self._resting = np.where(self.categorical, -0.5, 0.5)

    @functools.cached_property
    def scales(self) -> dict[str, Scale]:
        return {name: kind for name, kind in self._kinds.items() if isinstance(kind, Scale)}

    @functools.cached_property
    def defaults(self) -> Params:
        """Of every parameter that has one, whether or not the others' defaults make it active."""
        return _defaults(self._kinds)

    @functools.cached_property
    def default_coordinates(self) -> np.ndarray:
        """NaN for a parameter that has no default."""
        [x] = self.encode([self.defaults], masked=False)
        return np.where([name in self.defaults for name in self], x, np.nan)

    @functools.cached_property
    def in_decades(self) -> np.ndarray:
        """A mask of the parameters whose scale is a logarithm, of the value or of 1 less it."""
        pairs = zip(self.axes, self.values(), strict=True)
        return np.array([axis.log or isinstance(kind, NearOne) for axis, kind in pairs])

    @property
    def context_names(self) -> Iterable[str]:
        """The parameters that must agree for two results to be comparable."""
        return (*self.compared, *self.scales)

    @functools.cached_property
    def size(self) -> int | None:
        """How many points there are, at most, or None for a continuum."""
        count = self.tree.count()
        if self.constraints and count and count <= _MOST_LISTED:
            return sum(1 for _ in self.grid())
        return count

    @functools.cached_property
    def conditions(self) -> Conditions | None:
        return self.tree.encoded(self._coordinates, self._resting)

    @functools.cached_property
    def dimensions(self) -> float:
        """How many parameters are active at a typical point."""
        if self.conditions is None:
            return len(self)
        points = map(self.from_unit, np.random.default_rng(0).random((64, len(self))))
        return float(np.mean([len(params) for params in points]))

    def remembered(self) -> dict[str, list[Any]]:
        """The `former` of a changed space, under which today's conditions can stay as they are."""
        found = dict(self.former)
        for name in {parent for parents in self.tree.parents.values() for parent in parents}:
            now = getattr(self[name], "choices", None) or self.tree.named_values(name)
            found[name] = list({identity(v): v for v in [*found.get(name, ()), *now]}.values())
        return found

    def is_active(self, x: np.ndarray) -> np.ndarray:
        """A mask like the coordinates x [..., d]."""
        return np.ones(x.shape, bool) if self.conditions is None else self.conditions.is_active(x)

    def active(self, params: Mapping[str, Any]) -> Params:
        """`params` in the space's order, without those that their parents' values rule out."""
        inactive = self.tree.ruled_out(params)
        return {name: params[name] for name in self if name in params and name not in inactive}

    def is_complete(self, params: Mapping[str, Any]) -> bool:
        """Whether every active parameter has a value."""
        return self._kinds.keys() <= params.keys() | self.tree.ruled_out(params)

    def allows(self, params: Mapping[str, Any]) -> bool:
        """Whether the constraints hold. One that names an inactive parameter does."""
        return all(c.holds(params) for c in self.constraints if params.keys() >= set(c.names))

    def has(self, params: Params) -> bool:
        """`allows`, and False for a point that a change of the space has left outside."""
        try:
            return self.allows(self.accept(params))
        except ValueError:
            return False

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
        params = params if params.keys() <= self._kinds.keys() else nesting.flattened(params)
        if unknown := [name for name in params if name not in self._kinds]:
            raise ValueError(f"Unknown parameter {unknown[0]!r}; the space has {list(self)}.")
        accepted: Params = {}
        inactive: set[str] = set()
        for name in self.tree.order:
            if self.tree.is_ruled_out(name, accepted, inactive):
                inactive.add(name)
            elif name in params:
                accepted[name] = self._accept_one(name, params[name], outside)
            elif not partial:
                raise ValueError(f"Parameter {name!r} is missing; give a value for it.")
        return self.active(accepted) if self.tree.parents else accepted

    def _accept_one(self, name: str, value: Any, outside: bool) -> Any:
        try:
            return self._kinds[name].accept(value, outside=outside)
        except ValueError as error:
            if outside and name in self.former:
                with contextlib.suppress(ValueError):
                    return Categorical(self.former[name]).accept(value)
            raise ValueError(f"Parameter {name!r}: {error}.") from None

    def shared(self, params: Params) -> Params:
        """The part of another space's params that means something in this one."""
        found: Params = {}
        for name, value in params.items():
            with contextlib.suppress(ValueError):
                found |= self.accept({name: value}, outside=True, partial=True)
        return self.active(found)

    def key(self, params: Params) -> tuple:
        """Equal for the same point."""
        params = self.active(params) if self.tree.parents else params
        return tuple([identity(params[name]) if name in params else () for name in self._kinds])

    def _coordinates(self, i: int, name: str, values: Sequence[Any]) -> np.ndarray:
        axis = self.axes[i]
        if name in self.scales:
            values = self.scales[name].place_of(values).tolist()
        elif name in self._places:
            values = [self._places[name][identity(plain(value))] for value in values]
        if axis.log:
            values = [math.log10(value) for value in values]
        elif isinstance(self[name], NearOne):
            values = NearOne.nines(np.array(values, float))
        return (np.array(values, float) - axis.shift) / axis.stretch

    def number_at(self, i: int, u: Any) -> Any:
        """The value of parameter i, or its place in a list, at these coordinates, unrounded."""
        axis = self.axes[i]
        scaled = u * axis.stretch + axis.shift
        if axis.log:
            return 10**scaled
        return NearOne.of_nines(scaled) if self.in_decades[i] else scaled

    def encode(self, points: Sequence[Params], *, masked: bool = True) -> np.ndarray:
        """Coordinates [n, d]. An absent parameter rests, as an inactive one does if `masked`."""
        x = np.tile(self._resting, (len(points), 1))
        for i, name in enumerate(self._kinds):
            if rows := [row for row, params in enumerate(points) if name in params]:
                x[rows, i] = self._coordinates(i, name, [points[row][name] for row in rows])
        return self.conditions.masked(x) if masked and self.conditions else x

    def nearest(self, x: np.ndarray) -> Params:
        """The nearest allowed value of every parameter, active or not. No rounding error can take
        one out of its bounds."""
        params = {}
        for i, ((name, kind), u) in enumerate(zip(self._kinds.items(), x.tolist(), strict=True)):
            axis = self.axes[i]
            value = self.number_at(i, min(max(u, axis.lower), axis.upper))
            if name in self.defaults and abs(u - self.default_coordinates[i]) < _AT_THE_DEFAULT:
                params[name] = self.defaults[name]
            elif axis.levels:
                level = round((value - axis.first) / axis.step)
                params[name] = kind.level(min(max(level, 0), axis.levels - 1))
            elif isinstance(kind, Float):
                value = kind.low if u <= 0 else kind.high if u >= 1 else value
                params[name] = float(min(max(value, kind.low), kind.high))
        return params

    def decode(self, x: np.ndarray) -> Params:
        """The nearest params."""
        return self.active(self.nearest(x)) if self.tree.parents else self.nearest(x)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """The coordinates that lie these fractions of the way along each parameter."""
        return self.lower + fractions * (self.upper - self.lower)

    def from_unit(self, fractions: np.ndarray) -> Params:
        """The params at these fractions of the way along each parameter, or at a history's x."""
        if isinstance(fractions, Coordinates):
            return self.decode(fractions)
        return self.decode(self.at(fractions))

    def to_unit(self, params: Params) -> np.ndarray:
        """The reverse of `from_unit`. A category is at the middle of its share."""
        [x] = self.encode([params])
        return (x - self.lower) / (self.upper - self.lower)

    def grid(self) -> Iterator[Params]:
        """Every allowed point of a finite space."""
        return filter(self.allows, map(self.active, self.tree.points()))

    def accept_gradient(self, grad: Any) -> dict[str, float]:
        """The finite derivatives in `grad`. One that is NaN or infinite is simply not known."""
        if not isinstance(grad, Mapping):
            raise ValueError(f"grad must be a dict from parameter names to numbers, not {grad!r}.")
        accepted = {}
        for name, slope in nesting.flattened(grad).items():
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
                grad[name] * axis.stretch * _slope_of_value(self[name], params[name])
                if name in grad and name in params
                else math.nan
                for name, axis in zip(self, self.axes, strict=True)
            ]
        )
