"""The user's function as a jaxpr, and what can be told from that."""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


class Traced:
    """The arrays that it closes over are arguments, so that no compiled code holds a copy."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        # JAX remembers a function's trace, and this one is new to it.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        self._closed = closed
        self.shapes = shapes
        self.constants = list(closed.consts)

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(self._closed.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def _operands(self) -> Iterator[Any]:
        return _operands(self._closed.jaxpr)

    def _numbers(self) -> list[Any]:
        """All that Python has put into it."""
        given = dict(zip(self._closed.jaxpr.constvars, self.constants, strict=True))
        found = (a.val if isinstance(a, Literal) else given.get(a) for a in self._operands())
        return [each for each in found if each is not None]

    def has_the_numbers_of(self, other: Traced) -> bool:
        own = self._numbers()
        others = other._numbers()
        return len(own) == len(others) and all(map(_is_same, own, others))

    @property
    def uses_rbg_keys(self) -> bool:
        return any("rbg" in str(getattr(a.aval, "dtype", "")) for a in self._operands())


def _inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for each in value if isinstance(value, tuple) else [value]:
            if hasattr(each, "eqns"):
                yield getattr(each, "jaxpr", each)  # a closed one holds it


def _operands(jaxpr: Any) -> Iterator[Any]:
    """The variables and literals that its results depend on, with those of inner jaxprs."""
    yield from jaxpr.outvars
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            yield from equation.invars
            for inner in _inner_jaxprs(equation):
                yield from _operands(inner)


def _content(array: Any) -> tuple:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    plain = np.asarray(array)
    digest = hashlib.sha256(np.ascontiguousarray(plain).view(np.uint8).data).digest()
    return plain.shape, plain.dtype, digest


def _is_same(first: Any, second: Any) -> bool:
    return first is second or _content(first) == _content(second)


class Held:
    """Arrays on the devices: one copy of each, however many groups read it, while any does."""

    def __init__(self) -> None:
        self._from_host = weakref.WeakValueDictionary[tuple, jax.Array]()
        self._spread: dict[tuple, jax.Array] = {}

    def on_device(self, array: Any) -> jax.Array:
        if isinstance(array, jax.Array):
            return array
        # By its content, as each trace may convert a NumPy array anew.
        key = _content(array), getattr(array, "weak_type", False)
        copy = self._from_host.get(key)
        if copy is None:
            copy = self._from_host[key] = jax.device_put(array)
        return copy

    def spread(self, array: jax.Array, sharding: jax.sharding.Sharding) -> jax.Array:
        key = id(array), sharding
        if key not in self._spread:
            self._spread[key] = jax.device_put(array, sharding)
            weakref.finalize(array, self._spread.pop, key)
        return self._spread[key]
