"""The limits of one call to `optimize`, checked."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lazygp_jax.core.decisions import Start
from lazygp_jax.runners import durations
from lazygp_jax.space.parameters import is_finite_number
from lazygp_jax.storage.record import Record


@dataclass(frozen=True)
class Plan:
    """Trials start until any one of the limits is reached."""

    n_trials: int | None = None
    timeout: float | None = None
    total_trials: int | None = None
    total_steps: int | None = None
    n_parallel: int = 1
    gpus: tuple[str, ...] = ()
    total_time: float | None = None
    total_cost: float | None = None
    is_population: bool = False  # its runs step together, so an empty place is wasted
    agenda: Callable[[Record], tuple[Start, ...]] | None = None  # all that is still to start

    def __post_init__(self) -> None:
        counts = {name: getattr(self, name) for name in ("n_trials", "total_trials", "total_steps")}
        if all(
            limit is None
            for limit in (self.timeout, self.total_time, self.total_cost, *counts.values())
        ):
            raise ValueError(
                "Say when to stop: give n_trials, timeout, total_trials, total_steps, total_time "
                "or total_cost."
            )
        for name, count in counts.items():
            if count is not None:
                check_count(name, count, least=0)
        if self.timeout is not None:
            check_seconds("timeout", self.timeout)
        if self.total_cost is not None and not (
            is_finite_number(self.total_cost) and self.total_cost >= 0
        ):
            raise ValueError(
                "total_cost must be a number, 0 or more, in the unit of the cost that runs "
                f"report, not {self.total_cost!r}."
            )
        check_count("n_parallel", self.n_parallel, least=1)
        if self.gpus and self.n_parallel > len(self.gpus):
            raise ValueError(
                f"n_parallel is {self.n_parallel}, and gpus has {len(self.gpus)}. Lower "
                "n_parallel, or repeat a GPU's number to let trials share it."
            )


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def check_seconds(name: str, value: Any) -> None:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and float(value) >= 0):
        raise ValueError(f"{name} must be a number of seconds, not {value!r}.")


def seconds(name: str, value: Any) -> Any:
    """A duration as a number. Anything else is left to be checked."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return durations.seconds(name, value) if isinstance(value, str) else value


def time_limit(name: str, value: Any) -> float | None:
    """In seconds, or None for no limit."""
    if value in (None, math.inf):
        return None
    return durations.seconds(name, seconds(name, value))
