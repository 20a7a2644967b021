"""Turns whatever an objective returned or raised into the ending of its run."""

from __future__ import annotations

import dataclasses
import decimal
import inspect
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from lazygp_jax.core import tracebacks
from lazygp_jax.core.state import State
from lazygp_jax.space.encoding import Params, Space

Value = float | dict[str, float]  # one number, or named metrics

_A_RESULT = "A result"
_NOT_FINITE = "the result was "
_KINDS_OF_TIME = ("M", "m")  # NumPy's dates and durations


@dataclass(frozen=True, slots=True)
class Ending:
    """How a run ended. `Goal.judge` takes the value of a complete one from its metrics."""

    state: State
    _: KW_ONLY
    value: float | None = None
    metrics: dict[str, float] | None = None  # None if the result was not a dict
    grad: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    run_time: float | None = None  # seconds since it was started or resumed
    cost: float | None = None  # in the user's unit, if no step of the run's curve holds it
    notes: dict[str, Any] = field(default_factory=dict)
    is_presumed: bool = False  # its loss was inferred, so a result may still come

    # What a runner knows besides. None of it is stored as such.
    finished_at: float | None = None  # if that was not just now
    is_silent: bool = False  # the run gave neither a result nor a report
    was_told_to_end: bool = False  # it had been stopped or paused
    was_interrupted: bool = False  # by a signal or a cluster's time limit
    unsent: Sequence[Sequence[Any]] = ()  # steps that did not reach the tuning process

    def changed(self, **fields: Any) -> Ending:
        return dataclasses.replace(self, **fields)

    def with_warning(self, warning: str) -> Ending:
        return self.changed(notes=self.notes | {"warning": warning})


def has_gradient(returned: Any) -> bool:
    return isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping)


def _held_by(value: Any) -> Any:
    """The Python number in a scalar of any library, or else something that is not a number."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if np.ma.is_masked(value) or kind in _KINDS_OF_TIME:
        return None
    if math.prod(getattr(value, "shape", ())) != 1:
        return None
    if hasattr(value, "item"):
        return value.item()
    if hasattr(value, "numpy"):
        return _held_by(np.asanyarray(value.numpy()))
    is_text = isinstance(value, str | bytes)
    return float(value) if hasattr(type(value), "__float__") and not is_text else None


def _advice(value: Any, what: str) -> str:
    if inspect.iscoroutine(value) or inspect.isasyncgen(value):
        return "; an objective is not awaited, so call yours with asyncio.run from a plain one"
    if isinstance(value, tuple | list) and what == _A_RESULT:
        return "; for several, give a dict of named metrics"
    return ""


def number(value: Any, what: str = _A_RESULT) -> float:
    if type(value) is float:
        return value
    try:
        held = value if type(value) is int else _held_by(value)
        if isinstance(held, numbers.Real | decimal.Decimal):
            return float(held)
        cause = _advice(value, what)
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


def failed(reason: str) -> Ending:
    return Ending(State.FAILED, reason=reason)


def lost(reason: str) -> Ending:
    return Ending(State.LOST, reason=reason)


def divergence(value: float, where: str = "") -> Ending:
    return failed(f"{_NOT_FINITE}{value}{where}")


def diverged(reason: str | None) -> bool:
    """Whether a trial failed by giving NaN or infinity."""
    return (reason or "").startswith(_NOT_FINITE)


def raised(error: BaseException, traceback: str) -> Ending:
    notes = {"traceback": tracebacks.shortened(traceback)}
    return Ending(State.FAILED, reason=f"{describe(error):.2000}", notes=notes)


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


def returned(space: Space, params: Params, answer: Any) -> Ending:
    """The ending for what an objective returned. A faulty extra never costs the value."""
    value, grad = answer if has_gradient(answer) else (answer, None)
    value, dropped = usable(value)
    try:
        ending = told(space, value)
    except ValueError as problem:
        return failed(f"The objective's return value is unusable. {problem}")
    warning = dropping(dropped) if dropped else ""
    try:
        if grad is not None:
            ending = told(space, value, _slopes(grad, params))
    except ValueError as problem:
        warning = f"A trial's gradient was dropped. {problem}"
        names_a_parameter = grad and grad.keys() & space.keys()
        if not names_a_parameter:
            warning += " If those are metrics, return one dict that holds the value too."
    return ending.with_warning(warning) if warning else ending


def _slopes(grad: Mapping[str, Any], params: Params) -> dict[str, float]:
    slopes, _ = usable(grad)
    echoes = all(slopes.get(name) == params.get(name) for name in slopes)
    if grad is params or (echoes and any(slopes.values())):
        raise ValueError(
            "The objective returned its params where the derivatives go, in (value, grad). "
            "Return the value alone."
        )
    return dict(grad) | slopes


def told(
    space: Space,
    value: Any,
    grad: Mapping[str, Any] | None = None,
    state: str | None = None,
    reason: str | None = None,
) -> Ending:
    """The ending for the arguments of `Study.tell`. `value` is a number or a dict of metrics."""
    if state in (State.FAILED, State.LOST, State.STOPPED):
        return _without_a_value(State(state), str(reason or f"told as {state}"), value)
    if state not in (None, State.COMPLETE):
        raise ValueError(f"state must be 'complete', 'stopped', 'failed' or 'lost', not {state!r}.")
    slopes = {} if grad is None else space.accept_gradient(grad)
    found = result(value)
    if isinstance(found, dict):
        return Ending(State.COMPLETE, metrics=found, grad=slopes)
    if not math.isfinite(found):
        return divergence(found)
    return Ending(State.COMPLETE, value=found, grad=slopes)


def _without_a_value(state: State, reason: str, metrics: Any) -> Ending:
    if metrics is None:
        return Ending(state, reason=reason)
    found = result(metrics) if isinstance(metrics, Mapping) else None
    if not isinstance(found, dict):
        raise ValueError(f"A {state} trial has no value; leave out the value or the state.")
    return Ending(state, reason=reason, metrics=found)
