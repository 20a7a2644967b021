"""Runs the model in the user's process without depending on its settings, or changing them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from lazygp_jax.numerics.precision import enable_x64
from lazygp_jax.runtime import blas, float_errors, forks, settings

P = ParamSpec("P")
T = TypeVar("T")

_THREADED_FROM = 2048


def find_device(name: str) -> Any:
    platform, _, index = name.partition(":")
    forks.note_use_of_jax()
    try:
        return jax.local_devices(backend=platform)[int(index or 0)]
    except (RuntimeError, ValueError, IndexError) as error:
        if "Unable to initialize backend" in str(error):
            raise ValueError(
                f"JAX could not start, so the model cannot run. JAX says: {error}\nIt starts all "
                "its backends together. If only your workers or jobs need the one that failed, "
                "call jax.config.update('jax_platforms', 'cpu') before the first trial."
            ) from error
        reason = f" JAX says: {error}" if isinstance(error, RuntimeError) else ""
        advice = "Install a JAX that supports it, or use device='cpu'."
        if name in ("cpu", "cpu:0"):
            advice = "Add cpu to JAX_PLATFORMS, or move the model with device=."
        raise ValueError(f"JAX has no device {name!r} here. {advice}{reason}") from error


def outside_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that enters `own_settings`. A mesh belongs to a thread, and JAX has no way to
    leave the one of a `shard_map`, so under a mesh the function runs on another thread."""

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        if jax.sharding.get_abstract_mesh().empty:
            return function(*arguments, **named)
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(function, *arguments, **named).result()

    return call


@contextlib.contextmanager
def own_settings(device: Any, dtype: np.dtype, n: int) -> Iterator[None]:
    """Settings that last for one call of ours, on `n` results."""
    with (
        blas.one_thread() if n < _THREADED_FROM else contextlib.nullcontext(),
        jax.core.eval_context(),  # outside any trace of the caller's
        settings.pinned(),
        float_errors.as_usual(),
        enable_x64(dtype == np.float64),
        jax.default_device(device),
    ):
        yield
