"""Keeps our small matrices on one BLAS thread. This loads no JAX.

BLAS threads wait for each other by spinning. Beside a training job that made a small fit 30 times
slower.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from lazygp_jax.runtime import lapack


@functools.cache
def libraries() -> Any:
    import threadpoolctl

    with lapack.bindings():  # JAX's LAPACK is SciPy's, and must be loaded to be found
        return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _Limit:
    """The limit is the whole process's, so the first to enter sets it, and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._in_force: Any = None

    def enter(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._in_force = libraries().limit(limits=1)
            self._n_inside += 1

    def leave(self) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._in_force.restore_original_limits()


_limit = _Limit()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For a block or, as a decorator, for a function."""
    _limit.enter()
    try:
        yield
    finally:
        _limit.leave()
