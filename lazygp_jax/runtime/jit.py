"""jit for a study's own steps, where the time to compile matters as much as the time to run."""

from __future__ import annotations

import functools
import sys
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lazygp_jax.runtime import executables, step_keys, step_store

_MOST_REMEMBERED = 256
_STRUCTURES = (tuple, list, dict, type(None), jax.tree_util.Partial)
_JITTED = type(jax.jit(abs))


class _NotOurs(Exception):
    """The call holds the user's code. No name or text says all that it does, so it is not kept."""


def _in_traced_code(file: str | None) -> str:
    for folder in step_keys.TRACED:
        if file and Path(file).is_relative_to(step_keys.PACKAGE / folder):
            return Path(file).relative_to(step_keys.PACKAGE).as_posix()
    raise _NotOurs


def _described(part: Any) -> Any:
    """Plain data that stands for this static part of a call in every process, and for no other."""
    if part is None or type(part) in (str, int, float, bool):
        return part
    if type(part) in (tuple, list):
        return [_described(item) for item in part]
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _described([part.node_data(), part.children()])
    if isinstance(part, _JITTED):
        return _described(part.__wrapped__)  # type: ignore[attr-defined]
    if isinstance(part, type):
        if part in _STRUCTURES:
            return ("class", part.__name__)
        module = sys.modules.get(part.__module__)
        name = part.__qualname__
        if getattr(module, name, None) is part:
            return _in_traced_code(getattr(module, "__file__", None)), name
    # By its code and not its name, which `functools.wraps` hands on to anyone.
    if isinstance(part, types.FunctionType) and "<" not in part.__code__.co_qualname:
        return _in_traced_code(part.__code__.co_filename), part.__code__.co_qualname
    raise _NotOurs


def _settings() -> tuple:
    """Those of JAX's settings that differ between studies. `settings.pinned` holds the rest."""
    values: Any = jax.config
    return values.jax_default_device, values.jax_enable_x64


def _kind(leaf: Any) -> Any:
    """What `jax.typeof` tells apart, in a tenth of its time."""
    if isinstance(leaf, int | float | complex):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _as_tuple(given: Any) -> tuple:
    return (given,) if isinstance(given, str | int) else tuple(given)


class _Step:
    def __init__(self, function: Callable[..., Any], static: tuple, donated: tuple) -> None:
        self._function = function
        self._static = static
        self._donated = donated
        self._ready: dict[tuple, executables.Executable | None] = {}
        self._jitted = functools.cache(self._jit)

    def _jit(self, platform: str) -> Callable[..., Any]:
        return jax.jit(
            self._function,
            static_argnames=self._static,
            donate_argnums=self._donated,
            compiler_options=executables.compiler_options(platform),
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        static = tuple((name, kwargs.pop(name)) for name in self._static if name in kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        signature = structure, static, tuple(map(_kind, leaves)), _settings()
        try:
            found = self._ready[signature]
        except KeyError:
            if len(self._ready) >= _MOST_REMEMBERED:
                self._ready.clear()
            found = self._ready[signature] = self._obtain(structure, static, leaves)
        if found is None:
            return self._jitted(jax.default_device.value.platform)(*args, **kwargs, **dict(static))
        compiled, results = found
        return results.unflatten(compiled(*leaves))

    def _obtain(self, structure: Any, static: tuple, leaves: list) -> executables.Executable | None:
        on_cpu = jax.default_device.value.platform == "cpu"
        if not (on_cpu and executables.SOURCES):
            return None
        try:
            call = _described([self._function, self._donated, structure, static])
        except _NotOurs:
            return None
        store = step_store.find()
        if store is None:
            return None

        def of_leaves(*flat: Any) -> Any:
            args, kwargs = structure.unflatten(flat)
            return self._function(*args, **kwargs, **dict(static))

        places = structure.unflatten(range(len(leaves)))[0]
        donated = jax.tree.leaves([places[i] for i in self._donated])
        shapes = [(a.shape, str(a.dtype), a.weak_type) for a in map(jax.typeof, leaves)]
        return executables.obtain(store, (call, shapes), of_leaves, leaves, donated)


def quick_jit(
    function: Callable[..., Any],
    static_argnames: str | Sequence[str] = (),
    donate_argnums: int | Sequence[int] = (),
) -> Callable[..., Any]:
    """Like `jax.jit`, but on a CPU what it compiles is kept on disk for later processes.

    It is for calls made under `isolation.own_settings`, with the static
    arguments given by keyword. A lambda, a closure or a user's function is compiled but not kept.
    """
    return _Step(function, _as_tuple(static_argnames), _as_tuple(donate_argnums))


def draw_key_data(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def as_key(data: Any) -> jax.Array:
    """A key of one kind, whatever the caller's default is. Outside jit this takes 0.5 ms."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
