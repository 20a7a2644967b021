"""A Trainable's functions for one choice of static params, and a stack of runs that share them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params

Leaves = list[Any]  # a state's arrays, with any PRNG keys as their data
Layout = dict[str, jax.ShapeDtypeStruct]  # by each leaf's path


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _layout(state: Any) -> Layout:
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]
    leaves = jax.eval_shape(_leaves, state)
    return {p: jax.ShapeDtypeStruct(a.shape, a.dtype) for p, a in zip(paths, leaves, strict=True)}


def _leaves(state: Any) -> Leaves:
    return [jax.random.key_data(a) if _is_key(a) else a for a in jax.tree.leaves(state)]


def _check_same(before: Layout, after: Layout) -> None:
    for path in before | after:
        if before.get(path) != after.get(path):
            raise ValueError(
                f"step must return a state like the one that it gets. Its state{path} went from "
                f"{before.get(path)} to {after.get(path)}."
            )


class Compiled:
    """The user's functions are traced when they are first needed, and jit keeps those traces."""

    def __init__(
        self, init: Any, step: Any, static: Params, traced: Sequence[str], is_nested: bool
    ) -> None:
        def params(values: jax.Array) -> Params:
            flat = static | dict(zip(traced, values, strict=True))
            return nesting.nested(flat) if is_nested else flat

        def checked_step(state: Any, values: jax.Array) -> Any:
            found = step(state, params(values))
            if not (isinstance(found, tuple) and len(found) == 2):
                raise ValueError("step must return two things: the next state, and the value.")
            return found

        self._traced, self._dtype = traced, jax.dtypes.canonicalize_dtype(float)
        self._init = jax.jit(lambda seed, values: init(jax.random.key(seed), params(values)))
        self._step = jax.jit(checked_step)
        self.first, self.advance = jax.jit(self._first), jax.jit(jax.vmap(self._advance))

    def values(self, params: Params) -> np.ndarray:
        return np.array([params[name] for name in self._traced], self._dtype)

    @functools.cached_property
    def _like(self) -> Any:
        """A state's shapes. A Python number from init takes the type that step gives it."""
        values = self.values(dict.fromkeys(self._traced, 0.0))
        first = self._init.eval_shape(np.uint32(0), values)
        later = jax.tree.leaves(self._step.eval_shape(first, values)[0])
        types = iter(later if len(later) == len(jax.tree.leaves(first)) else jax.tree.leaves(first))

        def settled(a: Any) -> Any:
            b = next(types)
            return jax.ShapeDtypeStruct(a.shape, b.dtype if a.weak_type else a.dtype)

        return jax.tree.map(settled, first)

    @functools.cached_property
    def layout(self) -> Layout:
        return _layout(self._like)

    def state(self, leaves: Leaves) -> Any:
        likes, tree = jax.tree.flatten(self._like)
        arrays = [
            jax.random.wrap_key_data(a, impl=like.dtype._impl) if _is_key(like) else jnp.asarray(a)
            for a, like in zip(leaves, likes, strict=True)
        ]
        return jax.tree.unflatten(tree, arrays)

    def _first(self, seed: jax.Array, values: jax.Array) -> Leaves:
        found = zip(_leaves(self._init(seed, values)), self.layout.values(), strict=True)
        return [a.astype(like.dtype) for a, like in found]

    def _advance(self, leaves: Leaves, values: jax.Array) -> tuple[Leaves, Any]:
        state, result = self._step(self.state(leaves), values)
        _check_same(self.layout, _layout(state))
        return _leaves(state), result


@jax.jit
def _row(stack: Leaves, place: jax.Array) -> Leaves:
    return [a[place] for a in stack]


@functools.cache
def _placed(devices: tuple) -> tuple[NamedSharding, Callable[..., Leaves]]:
    """How a stack is spread over the devices, and a function that replaces one of its rows."""
    sharding = NamedSharding(Mesh(np.array(devices), "runs"), PartitionSpec("runs"))

    def put(stack: Leaves, row: Leaves, place: jax.Array) -> Leaves:
        return [a.at[place].set(b) for a, b in zip(stack, row, strict=True)]

    return sharding, jax.jit(put, donate_argnums=0, out_shardings=sharding)


def devices(most: int) -> tuple:
    """The user's default device if one is set, and otherwise all of the default backend's."""
    chosen = jax.default_device.value
    found = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    return tuple(found[:most])


class Stack:
    """Runs' states, each in a place. An empty one holds a stale state, whose results go unread."""

    def __init__(self, compiled: Compiled, rows: Sequence[Leaves], width: int, on: tuple) -> None:
        self._compiled, self.width, (self._sharding, self._put) = compiled, width, _placed(on)
        padded = [*rows, *[rows[0]] * (width - len(rows))]
        stacked = [np.stack(leaf) for leaf in zip(*jax.device_get(padded), strict=True)]
        self._leaves = jax.device_put(stacked, self._sharding)

    def put(self, place: int, row: Leaves) -> None:
        self._leaves = self._put(self._leaves, row, np.int32(place))

    def row(self, place: int) -> Leaves:
        return _row(self._leaves, np.int32(place))

    def advance(self, values: np.ndarray) -> Any:
        """One step of every place, whose traced params are the rows of `values`."""
        leaves, results = self._compiled.advance(self._leaves, values)
        self._leaves, results = jax.device_put(leaves, self._sharding), jax.device_get(results)
        return results
