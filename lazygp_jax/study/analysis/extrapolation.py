"""Warns of predictions that lie far outside the results."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

from lazygp_jax.core.history import History
from lazygp_jax.core.trial import short
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Float, Int, Ordinal, Parameter, Scale, is_finite_number

# Distances beyond the values that have a result, over the distance that those span.
_FAR = 0.5
_FAR_IN_SIZE = 2.0  # there a power law is fitted, whose interval widens with the distance
_LEAST_RESULTS = 10  # with fewer, a gap within a range is no surprise, and the interval shows it


def _is_a_number(kind: Parameter) -> bool:
    if isinstance(kind, Ordinal):
        return all(map(is_finite_number, kind.choices))
    return isinstance(kind, Float | Int)


def _is_far(value: float, seen: Sequence[float], kind: Parameter) -> bool:
    is_size = isinstance(kind, Scale)
    if not is_size and len(seen) < _LEAST_RESULTS and _is_in_range(value, kind):
        return False
    on_its_scale = math.log if is_size or getattr(kind, "log", False) else float
    low, high, place = map(on_its_scale, (min(seen), max(seen), value))
    beyond = max(low - place, place - high)
    return beyond > (_FAR_IN_SIZE if is_size else _FAR) * (high - low)


def _is_in_range(value: float, kind: Parameter) -> bool:
    return not isinstance(kind, Float | Int) or kind.low <= value <= kind.high


def warn_if_far(history: History, points: Sequence[Params]) -> None:
    """Once for each parameter. `points` are flat."""
    results = [result.params for result in history.results if not math.isnan(result.loss)]
    for name, kind in history.space.items():
        asked = [params[name] for params in points if name in params]
        seen = [params[name] for params in results if is_finite_number(params.get(name))]
        if not (_is_a_number(kind) and asked and seen):
            continue
        far = [value for value in (min(asked), max(asked)) if _is_far(value, seen, kind)]
        if far:
            advice = "" if isinstance(kind, Scale) else " If it is a size, make it a Scale."
            span = f"from {short(min(seen))} to {short(max(seen))}"
            if min(seen) == max(seen):
                span = f"at {short(seen[0])} only"
            warnings.warn(
                f"{name}={short(far[0])} is far outside the results, which have {name} {span}. "
                f"The prediction there is a guess, and its interval may not hold.{advice}",
                stacklevel=3,
            )
