"""The time and memory that a call takes. It imports little, since timed processes load it."""

from __future__ import annotations

import multiprocessing
import re
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from experiments.harness.usage import UsageError

T = TypeVar("T")

MS = 1e3  # in a second
_GB_A_KIB = 1024 / 1e9


def timed(action: Callable[..., T], *args: Any) -> tuple[T, float]:
    """What the call returns, and the seconds that it took."""
    start = time.perf_counter()
    return action(*args), time.perf_counter() - start


def seconds(action: Callable[..., object], *args: Any) -> float:
    return timed(action, *args)[1]


def refuse_cpu_time(cpu_time: bool) -> None:
    if cpu_time:
        raise UsageError(
            "This reads the wall's clock, and takes no --cpu_time: use an idle machine."
        )


def peak_gb() -> float:
    """This process's own. On Linux, `getrusage` would start from its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * _GB_A_KIB
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9  # macOS counts bytes


def in_fresh_process(function: Callable[..., T], *args: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()
