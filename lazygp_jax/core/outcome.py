"""Turns whatever an objective returned or raised into the fields of a trial's last event."""

from __future__ import annotations

import decimal
import inspect
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from lazygp_jax.core.state import State
from lazygp_jax.space.encoding import Params, Space

Value = float | dict[str, float]  # one number, or named metrics

_NOT_FINITE = "the result was "
_LONGEST_TRACEBACK = 8000


def has_gradient(returned: Any) -> bool:
    return isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping)


def _held_by(value: Any) -> Any:
    """The Python number in a scalar of any library, or else something that is not a number."""
    if np.ma.is_masked(value) or getattr(getattr(value, "dtype", None), "kind", "f") in list("Mm"):
        return None
    if math.prod(getattr(value, "shape", ())) != 1:
        return None
    if hasattr(value, "item"):
        return value.item()
    if hasattr(value, "numpy"):
        return _held_by(np.asanyarray(value.numpy()))
    is_text = isinstance(value, str | bytes)
    return float(value) if hasattr(type(value), "__float__") and not is_text else None


def number(value: Any, what: str = "A result") -> float:
    if type(value) is float:
        return value
    is_several = isinstance(value, tuple | list) and what == "A result"
    cause = "; for several, give a dict of named metrics" if is_several else ""
    if inspect.iscoroutine(value) or inspect.isasyncgen(value):
        cause = "; an objective is not awaited, so call yours with asyncio.run from a plain one"
    try:
        held = value if type(value) is int else _held_by(value)
        if isinstance(held, numbers.Real | decimal.Decimal):
            return float(held)
    except OverflowError:
        return math.inf
    except Exception as error:  # a symbol, a tracer or a tensor without data
        cause = f" ({describe(error):.200})"
    raise ValueError(f"{what} must be one number, not {value!r:.200}{cause}.")


def result(value: Any) -> Value:
    """Plain numbers, which cross between processes without their library."""
    if not isinstance(value, Mapping):
        return number(value)
    if not all(isinstance(name, str) for name in value):
        raise ValueError(
            f"The names of metrics must be strings, and they are {list(value)!r:.200}."
        )
    return {str.__str__(name): number(v, f"The metric {name!r}") for name, v in value.items()}


def stored(metrics: Mapping[str, float]) -> dict[str, float | str]:
    """JSON has no NaN or infinity, so those are kept as text that `float` reads."""
    return {name: v if math.isfinite(v) else str(v) for name, v in metrics.items()}


def describe(error: BaseException) -> str:
    try:
        message = str(error)
    except Exception:
        message = ""
    return f"{type(error).__name__}: {message}" if message else type(error).__name__


def divergence(value: float, where: str = "") -> dict[str, Any]:
    return {"state": State.FAILED, "reason": f"{_NOT_FINITE}{value}{where}"}


def diverged(reason: str | None) -> bool:
    """Whether a trial failed by giving NaN or infinity."""
    return (reason or "").startswith(_NOT_FINITE)


def lost(reason: str) -> dict[str, Any]:
    return {"state": State.LOST, "reason": reason}


def raised(error: BaseException, traceback: str) -> dict[str, Any]:
    notes = {"traceback": traceback[-_LONGEST_TRACEBACK:]}
    return {"state": State.FAILED, "reason": f"{describe(error):.2000}", "notes": notes}


def usable(value: Any) -> tuple[Any, list[str]]:
    """Metrics without the entries that are not numbers, and the names of those."""
    if not isinstance(value, Mapping):
        return value, []
    kept: dict[str, float] = {}
    for name, entry in value.items():
        try:
            kept |= result({name: entry})  # type: ignore[arg-type]
        except ValueError:
            continue
    return kept, [name for name in value if name not in kept]


def dropping(names: list[str]) -> str:
    return f"The metrics {names} were dropped, as they are not numbers."


def returned(space: Space, params: Params, answer: Any) -> dict[str, Any]:
    """The ending for what an objective returned. A faulty extra never costs the value."""
    value, grad = answer if has_gradient(answer) else (answer, None)
    value, dropped = usable(value)
    try:
        ending = fields(space, value)
    except ValueError as problem:
        return {
            "state": State.FAILED,
            "reason": f"The objective's return value is unusable. {problem}",
        }
    warning = dropping(dropped) if dropped else ""
    try:
        if grad is not None:
            ending = fields(space, value, _slopes(grad, params))
    except ValueError as problem:
        warning = f"A trial's gradient was dropped. {problem}"
        if not (grad and grad.keys() & space.keys()):
            warning += " If those are metrics, return one dict that holds the value too."
    return ending | ({"notes": {"warning": warning}} if warning else {})


def _slopes(grad: Mapping[str, Any], params: Params) -> dict[str, float]:
    slopes, _ = usable(grad)
    echoes = all(slopes.get(name) == params.get(name) for name in slopes)
    if grad is params or (echoes and any(slopes.values())):
        raise ValueError(
            "The objective returned its params where the derivatives go, in (value, grad). "
            "Return the value alone."
        )
    return dict(grad) | slopes


def fields(
    space: Space,
    value: Any,
    grad: Mapping[str, Any] | None = None,
    state: str | None = None,
    reason: str | None = None,
) -> dict[str, Any]:
    """`value` is a number or a dict of metrics. `Goal.judge` then says what metrics amount to."""
    if state in (State.FAILED, State.LOST, State.STOPPED):
        ending: dict[str, Any] = {"state": state, "reason": str(reason or f"told as {state}")}
        if value is None:
            return ending
        if not isinstance(value, Mapping):
            raise ValueError(f"A {state} trial has no value; leave out the value or the state.")
    elif state in (None, State.COMPLETE):
        slopes = {} if grad is None else space.accept_gradient(grad)
        ending = {"state": State.COMPLETE} | ({"grad": slopes} if slopes else {})
    else:
        raise ValueError(f"state must be 'complete', 'stopped', 'failed' or 'lost', not {state!r}.")
    if isinstance(found := result(value), dict):
        return ending | {"metrics": stored(found)}
    return ending | {"value": found} if math.isfinite(found) else divergence(found)
