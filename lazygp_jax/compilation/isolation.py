"""Runs the model in the user's process without depending on its settings, or changing them."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import threadpoolctl

from lazygp_jax.numerics.precision import enable_x64

_THREADED_FROM = 2048
_BLAS_LOCK = threading.RLock()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (JAX's LAPACK is SciPy's, and must be loaded to be found)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS threads wait for each other by spinning. Beside a training job that made a small fit 30
    times slower. The limit is the whole process's, so the lock sees that it is always restored."""
    with _BLAS_LOCK, _blas().limit(limits=1):
        yield


def find_device(name: str) -> Any:
    platform, _, index = name.partition(":")
    try:
        return jax.local_devices(backend=platform)[int(index or 0)]
    except (RuntimeError, ValueError, IndexError):
        raise ValueError(
            f"JAX has no device {name!r} here. Install a JAX that supports it, or use device='cpu'."
        ) from None


def _no_mesh() -> contextlib.AbstractContextManager:
    """A user's mesh would spread our arrays over their devices."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


@contextlib.contextmanager
def own_settings(device: Any, dtype: np.dtype, n: int) -> Iterator[None]:
    """Settings that last for one call of ours, on `n` results."""
    with (
        _one_blas_thread() if n < _THREADED_FROM else contextlib.nullcontext(),
        _no_mesh(),
        enable_x64(dtype == np.float64),
        jax.default_device(device),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield
