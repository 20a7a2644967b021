"""The experiments' clock: the wall's, or this process's CPU time where others share the machine."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator

_clocks = [time.perf_counter]


def now() -> float:
    return _clocks[-1]()


@contextlib.contextmanager
def using(*, cpu_time: bool) -> Iterator[None]:
    _clocks.append(time.process_time if cpu_time else time.perf_counter)
    try:
        yield
    finally:
        _clocks.pop()
