"""The kinds of parameter that a search space is made of."""

from __future__ import annotations

import enum
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

Value = bool | int | float | str | None
When = Mapping[str, Any]  # from each parent to the values for which a parameter is active
_LONGEST_RANGE = 100_000
_FURTHEST_DOUBLINGS = 256  # of a size, from those that are listed
_DEVIATIONS_IN_A_FACTOR = 2  # so `Around` gives its factor a chance of 95%
_LEAST_POSITIVE = 1e-100  # and its inverse is the most: a range between them still fits a float


class _Missing(enum.Enum):
    """None cannot stand for no default, as it may be a choice."""

    NO_DEFAULT = enum.auto()

    def __repr__(self) -> str:
        return self.name


NO_DEFAULT: Any = _Missing.NO_DEFAULT


def plain(value: Any) -> Any:
    """Turn a NumPy or JAX scalar into the Python one, and leave anything else alone."""
    return value.item() if getattr(value, "shape", None) == () else value


def _fits(number: Any) -> bool:
    try:
        return math.isfinite(number)
    except OverflowError:
        return False


def is_finite_number(value: Any) -> bool:
    if type(value) is float:  # the usual case, and a tenth of the cost
        return math.isfinite(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and _fits(value)


def _listed(when: Any) -> Any:
    """Each parent's values as a list. Anything unusable is left for the space to report."""

    def values(given: Any) -> Any:
        if isinstance(given, range) and len(given[: _LONGEST_RANGE + 1]) > _LONGEST_RANGE:
            return given
        if isinstance(given := plain(given), str) or not isinstance(given, Iterable):
            return [given]
        listed = [plain(value) for value in given]
        return sorted(listed, key=repr) if isinstance(given, set | frozenset) else listed

    if not isinstance(when, Mapping):
        return when
    return {parent: values(given) for parent, given in when.items()} or None


def _decimal(value: float) -> Decimal:
    return Decimal(repr(value))


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    log: bool = False
    step: float | None = None
    when: When | None = field(default=None, kw_only=True, hash=False, repr=False)
    default: Any = field(default=NO_DEFAULT, kw_only=True, repr=False)
    # How far from the default the best value may be: a standard deviation, on the number's scale.
    spread: float | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name in ("low", "high", "step", "default", "spread"):
            object.__setattr__(self, name, plain(getattr(self, name)))
        if self.default is None:
            object.__setattr__(self, "default", NO_DEFAULT)
        object.__setattr__(self, "when", _listed(self.when))

    def problem(self) -> str | None:
        """What is wrong with this definition. The space reports it, as it knows the name."""
        if not (is_finite_number(self.low) and is_finite_number(self.high)):
            return f"its bounds must be finite numbers, not {self.low!r} and {self.high!r}"
        if self.low > self.high:
            return f"low ({self.low}) is above high ({self.high}); swap them"
        if not math.isfinite(self.high - self.low):
            return "its range is too wide for a float; narrow it"
        if not isinstance(self.log, bool):
            return f"log must be True or False, not {self.log!r}; give a step as step=..."
        if self.log and self.low <= 0:
            return f"a log scale needs low > 0, not {self.low}; raise low or drop log"
        if self.step is not None and not (is_finite_number(self.step) and self.step > 0):
            return f"step must be a positive number, not {self.step!r}"
        if self.spread is not None and not _is_positive(self.spread):
            return f"spread must be a positive number, not {self.spread!r}"
        if self.spread is not None and self.default is NO_DEFAULT:
            return "a spread is a distance from the default, so give a default too"
        return None

    @property
    def count(self) -> int | None:
        """How many values there are, or None for a continuum."""
        if self.low == self.high:
            return 1
        if self.step is None:
            return None
        steps = (_decimal(self.high) - _decimal(self.low)) / _decimal(self.step)
        return int(steps + Decimal("1e-9")) + 1

    def level(self, index: int) -> Any:
        # Decimal arithmetic gives 0.3 where floats give 0.30000000000000004.
        return float(
            min(_decimal(self.low) + index * _decimal(self.step or 0), _decimal(self.high))
        )

    def accept(self, value: Any, *, outside: bool = False) -> Any:
        """Return `value` in its plain form, or raise ValueError. `outside` waives the bounds."""
        value = plain(value)
        if not is_finite_number(value):
            raise ValueError(f"{value!r} is not a finite number")
        if self.log and value <= 0:
            raise ValueError(f"{value!r} is not positive, which a log scale needs")
        if not outside and not self.low <= value <= self.high:
            raise ValueError(f"{value!r} is outside [{self.low}, {self.high}]")
        return value


@dataclass(frozen=True)
class Float(_Range):
    """A real number in [low, high]: on a log scale if `log`, on a grid from low if `step`.

    As with every kind, `default` is the value that you use now, where the search begins.
    """

    def accept(self, value: Any, *, outside: bool = False) -> float:
        return float(super().accept(value, outside=outside))


@dataclass(frozen=True)
class NearOne(Float):
    """A number below 1, such as a momentum. Its distance from 1 is on a log scale."""

    log: bool = field(default=False, init=False, repr=False)
    step: None = field(default=None, init=False, repr=False)

    def problem(self) -> str | None:
        found = super().problem()
        if not found and not self.low < self.high < 1:
            return f"it needs low < high < 1, as in 0.8 and 0.999, not {self.low} and {self.high}"
        return found

    def accept(self, value: Any, *, outside: bool = False) -> float:
        value = super().accept(value, outside=outside)
        if value >= 1:
            raise ValueError(f"{value!r} is not below 1, which its scale needs")
        return value

    @staticmethod
    def nines(value: Any) -> Any:
        """Its scale: 0.9 has one nine, and 0.999 has three."""
        return -np.log10(1 - value)

    @staticmethod
    def of_nines(nines: Any) -> Any:
        return 1 - 10.0**-nines


@dataclass(frozen=True, init=False, repr=False)
class Around(Float):
    """A positive number on a log scale, whose best value is believed to be within `factor` of
    `value`, its default. Only `limits` are hard: a pair, of which either may be None.

    `low` and `high` are the range that is searched now. The study widens it as results point out.
    """

    log: bool = field(default=True, init=False)
    step: None = field(default=None, init=False)
    default: Any = field(default=NO_DEFAULT, init=False)
    spread: float | None = field(default=None, init=False)
    value: float = math.nan
    factor: float = 10
    limits: tuple[float | None, float | None] | None = None

    def __init__(
        self,
        value: float,
        factor: float = 10,
        limits: Iterable[float | None] | None = None,
        *,
        when: When | None = None,
        low: float | None = None,
        high: float | None = None,
    ) -> None:
        fields = vars(self)
        fields["value"] = fields["default"] = plain(value)
        fields["factor"] = plain(factor)
        is_listed = isinstance(limits, list | tuple | np.ndarray)
        fields["limits"] = tuple(map(plain, limits)) if is_listed else limits  # type: ignore[arg-type]
        fields["when"] = _listed(when)
        fields["low"] = plain(low)
        fields["high"] = plain(high)
        if self._problem_of_its_own():
            return
        least, most = self.hard_range
        fields["low"] = max(min(_tidy(self.value / self.factor), self.low or math.inf), least)
        fields["high"] = min(max(_tidy(self.value * self.factor), self.high or 0), most)
        fields["spread"] = math.log10(self.factor) / _DEVIATIONS_IN_A_FACTOR

    def __repr__(self) -> str:
        return f"Around({self.value!r}, factor={self.factor!r}, limits={self.limits!r})"

    @property
    def hard_range(self) -> tuple[float, float]:
        least, most = self.limits or (None, None)
        least = max(least or 0, _LEAST_POSITIVE)
        return least, min(math.inf if most is None else most, 1 / _LEAST_POSITIVE)

    def _problem_of_its_own(self) -> str | None:
        if not _is_positive(self.value):
            return f"Around needs a positive number, not {self.value!r}; use a Float with a default"
        if not (is_finite_number(self.factor) and self.factor > 1):
            return f"its factor must be a number above 1, not {self.factor!r}"
        limits = (None, None) if self.limits is None else self.limits
        if not (isinstance(limits, tuple) and len(limits) == 2 and all(map(_is_limit, limits))):
            return f"its limits must be a pair such as (0, 1) or (1e-6, None), not {limits!r}"
        least, most = self.hard_range
        if not (least <= self.value <= most and least < most):
            return f"its limits, {limits}, must be a range that holds its value, {self.value}"
        if not all(end is None or _is_positive(end) for end in (self.low, self.high)):
            return f"low and high must be positive numbers, not {self.low!r} and {self.high!r}"
        return None

    def problem(self) -> str | None:
        return self._problem_of_its_own() or super().problem()

    def accept(self, value: Any, *, outside: bool = False) -> float:
        value = super().accept(value, outside=True)
        least, most = self.hard_range
        if not (outside or least <= value <= most):
            raise ValueError(f"{value!r} is outside its limits, {self.limits or (least, most)}")
        return value

    def reaching(self, low: float, high: float) -> Around:
        """With a range that holds these too, as far as the limits allow."""
        low = min(self.low, low if low == self.low else _tidy(low))
        high = max(self.high, high if high == self.high else _tidy(high))
        return Around(self.value, self.factor, self.limits, when=self.when, low=low, high=high)


def _tidy(value: float) -> float:
    """Without the rounding error that a bound would show in a file."""
    return float(f"{value:.12g}")


def _is_limit(value: Any) -> bool:
    return value is None or is_finite_number(value) or (type(value) is float and value == math.inf)


@dataclass(frozen=True)
class Int(_Range):
    """One of low, low + step, ... up to and including high; on a log scale if `log`."""

    step: float = 1

    def problem(self) -> str | None:
        if found := super().problem():
            return found
        if self.step is None or any(v != int(v) for v in (self.low, self.high, self.step)):
            return "its bounds and step must be whole numbers; use Float for fractions"
        return None

    def level(self, index: int) -> int:
        return int(self.low) + index * int(self.step)

    def accept(self, value: Any, *, outside: bool = False) -> int:
        value = super().accept(value, outside=outside)
        if value != int(value):
            raise ValueError(f"{value!r} is not a whole number")
        return int(value)


def identity(value: Any) -> tuple[bool, Any]:
    """A hashable stand-in under which True and 1 differ, while 1 and 1.0 do not."""
    return isinstance(value, bool), value


@dataclass(frozen=True, init=False)
class _Choices:
    choices: tuple[Value, ...]
    when: When | None = field(default=None, hash=False, repr=False)
    default: Any = field(default=NO_DEFAULT, repr=False)

    def __init__(
        self, choices: Iterable[Any], *, when: When | None = None, default: Any = NO_DEFAULT
    ) -> None:
        object.__setattr__(self, "when", _listed(when))
        object.__setattr__(self, "default", plain(default))
        # A string or a set is kept as it is, for `problem` to report.
        listed = isinstance(choices, Iterable) and not isinstance(choices, str | set | Mapping)
        object.__setattr__(self, "choices", tuple(map(plain, choices)) if listed else choices)

    def problem(self) -> str | None:
        if not isinstance(self.choices, tuple):
            return f"its choices must be a list, not {self.choices!r}"
        if not self.choices:
            return "it has no choices; give at least one"
        for choice in self.choices:
            if not (choice is None or isinstance(choice, str | bool) or is_finite_number(choice)):
                return (
                    f"the choice {choice!r} is not a string, finite number, bool or None; "
                    "give it a name, and look the object up by that name in the objective"
                )
        if len(set(map(identity, self.choices))) < len(self.choices):
            return f"a choice is repeated in {list(self.choices)}; list each once"
        return None

    @property
    def count(self) -> int:
        return len(self.choices)

    def level(self, index: int) -> Value:
        return self.choices[index]

    def index(self, value: Any) -> int:
        wanted = identity(plain(value))
        for index, choice in enumerate(self.choices):
            if identity(choice) == wanted:
                return index
        raise ValueError(f"{value!r} is not one of {list(self.choices)}")

    def accept(self, value: Any, *, outside: bool = False) -> Value:
        return self.choices[self.index(value)]


class Categorical(_Choices):
    """One of several values that have no order."""


class Ordinal(_Choices):
    """One of several values in the order given: neighbours in the list are modelled as alike."""


@dataclass(frozen=True, init=False, repr=False)
class Scale(Ordinal):
    """A size, such as a width or a number of tokens. The study runs the `sizes` that are listed,
    to find the best params at the `target`. That is run only if it is listed too."""

    target: float = math.nan

    def __init__(self, sizes: Iterable[float], *, target: float) -> None:
        super().__init__(sizes)
        if isinstance(self.choices, tuple) and all(map(_is_positive, self.choices)):
            object.__setattr__(self, "choices", tuple(sorted(self.sizes)))
        object.__setattr__(self, "target", plain(target))

    def __repr__(self) -> str:
        return f"Scale({list(self.sizes)}, target={self.target!r})"

    @property
    def sizes(self) -> tuple[float, ...]:
        sizes: Any = self.choices
        return sizes

    def problem(self) -> str | None:
        if not (isinstance(self.choices, tuple) and self.choices):
            return f"its sizes must be a list such as [64, 128, 256], not {self.choices!r}"
        for size in (*self.sizes, self.target):
            if not _is_positive(size):
                return f"its sizes and its target must be positive numbers, and {size!r} is not"
        return super().problem()

    def accept(self, value: Any, *, outside: bool = False) -> Value:
        """A result at the target is welcome too. `outside` allows any positive number."""
        value = plain(value)
        if not _is_positive(value):
            raise ValueError(f"{value!r} is not a positive number")
        known = [size for size in (*self.sizes, self.target) if size == value]
        if not (known or outside):
            raise ValueError(f"{value!r} is neither one of {list(self.sizes)} nor the target")
        return known[0] if known else value

    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Places in the list and their log sizes. Beyond its ends, each place doubles the size."""
        logs = np.log(np.array(self.sizes, float))
        far = _FURTHEST_DOUBLINGS
        places = np.r_[-far, np.arange(len(logs)), len(logs) - 1 + far]
        return places, np.r_[logs[0] - far * math.log(2), logs, logs[-1] + far * math.log(2)]

    def place_of(self, sizes: Any) -> np.ndarray:
        places, logs = self._knots()
        return np.interp(np.log(np.array(sizes, float)), logs, places)

    def log_size_at(self, place: np.ndarray) -> np.ndarray:
        """The reverse of `place_of`, as a logarithm."""
        return np.interp(place, *self._knots())


def _is_positive(value: Any) -> bool:
    return is_finite_number(value) and value > 0


Parameter = Float | Int | Categorical | Ordinal
_OFF_THE_GRID = 1e-6  # of a step


def default_of(kind: Parameter) -> Value:
    """Its default as a trial would have it, or a ValueError if no trial can."""
    value = kind.accept(kind.default)
    if not (isinstance(kind, Float | Int) and kind.step):
        return value
    level = kind.level(round((kind.default - kind.low) / kind.step))
    if abs(level - kind.default) > _OFF_THE_GRID * kind.step or level > kind.high:
        raise ValueError(f"{value!r} is not among the steps of {kind.step} from {kind.low}")
    return level
