"""The benchmarks' one stopwatch."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def timed(action: Callable[..., T], *args: Any) -> tuple[T, float]:
    """What the call returns, and the seconds that it took."""
    start = time.perf_counter()
    return action(*args), time.perf_counter() - start


def seconds(action: Callable[..., object], *args: Any) -> float:
    return timed(action, *args)[1]
