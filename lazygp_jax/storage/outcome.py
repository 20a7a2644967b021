"""Turns whatever an objective returned or raised into the fields of a trial's last event."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

from lazygp_jax.space.encoding import Space

_NOT_FINITE = "the result was "
_LONGEST_TRACEBACK = 8000


def has_gradient(returned: Any) -> bool:
    return isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping)


def detached(returned: Any) -> Any:
    """One-element arrays as Python numbers, which cross between processes without their library."""
    if has_gradient(returned):
        return detached(returned[0]), {name: detached(g) for name, g in returned[1].items()}
    if hasattr(returned, "item") and math.prod(getattr(returned, "shape", ())) == 1:
        return returned.item()
    return returned


def _as_number(value: Any) -> float:
    if not isinstance(value := detached(value), numbers.Real):
        raise ValueError(f"A result must be one number, not {value!r:.200}.")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}" if str(error) else type(error).__name__


def diverged(reason: str | None) -> bool:
    """Whether a trial failed by giving NaN or infinity."""
    return (reason or "").startswith(_NOT_FINITE)


def lost(reason: str) -> dict[str, Any]:
    return {"state": "lost", "reason": reason}


def raised(error: BaseException, traceback: str) -> dict[str, Any]:
    notes = {"traceback": traceback[-_LONGEST_TRACEBACK:]}
    return {"state": "failed", "reason": describe(error), "notes": notes}


def returned(space: Space, result: Any) -> dict[str, Any]:
    """The ending for what an objective returned. A faulty gradient never costs the value."""
    value, grad = result if has_gradient(result) else (result, None)
    try:
        ending = fields(space, value)
    except ValueError as problem:
        return {"state": "failed", "reason": f"The objective's return value is unusable. {problem}"}
    try:
        return ending if grad is None else fields(space, *detached(result))
    except ValueError as problem:
        return ending | {"notes": {"warning": f"A trial's gradient was dropped. {problem}"}}


def fields(
    space: Space,
    value: Any,
    grad: Mapping[str, Any] | None = None,
    state: str | None = None,
    reason: str | None = None,
) -> dict[str, Any]:
    if state in ("failed", "lost"):
        if value is not None:
            raise ValueError(f"A {state} trial has no value; leave out the value or the state.")
        return {"state": state, "reason": str(reason or f"told as {state}")}
    if state not in (None, "complete"):
        raise ValueError(f"state must be 'complete', 'failed' or 'lost', not {state!r}.")
    number = _as_number(value)
    slopes = {} if grad is None else space.accept_gradient(grad)
    if not math.isfinite(number):
        return {"state": "failed", "reason": f"{_NOT_FINITE}{number}"}
    return {"state": "complete", "value": number} | ({"grad": slopes} if slopes else {})
