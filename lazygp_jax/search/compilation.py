"""jit for a study's own steps, where the time to compile matters as much as the time to run."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Together these halve the compile time on a CPU, and the code runs no slower.
_QUICK_ON_CPU = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    try:
        jax.jit(jax.lax.neg, compiler_options=_QUICK_ON_CPU).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases
        return {}
    return _QUICK_ON_CPU


def quick_jit(function: Callable[..., Any], **jit_arguments: Any) -> Callable[..., Any]:
    """Like `jax.jit`, for calls made under `jax.default_device` and outside any other jit."""

    @functools.cache
    def compiled(platform: str) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_options(platform), **jit_arguments)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return compiled(jax.default_device.value.platform)(*args, **kwargs)

    return call


def draw_key_data(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def as_key(data: Any) -> jax.Array:
    """A key of one kind, whatever the caller's default is. Outside jit this takes 0.5 ms."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
