"""The states of runs that share their compiled functions, on the devices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from lazygp_jax.runners.population.compiled import Compiled, Inputs
from lazygp_jax.runners.population.states import Leaves


@jax.jit
def row(stack: Leaves, place: Any) -> Leaves:
    return [jax.lax.dynamic_index_in_dim(a, place, keepdims=False) for a in stack]


@functools.lru_cache
def _putter(shardings: tuple) -> Callable[..., Leaves]:
    def put(stack: Leaves, new: Leaves, place: jax.Array) -> Leaves:
        pairs = zip(stack, new, strict=True)
        return [jax.lax.dynamic_update_index_in_dim(a, b, place, 0) for a, b in pairs]

    return jax.jit(put, donate_argnums=0, out_shardings=list(shardings))


def _devices(most: int) -> list:
    """The user's default device if one is set, and otherwise all of the default backend's."""
    chosen = jax.default_device.value
    found = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    return found[:most]


def _users_mesh(arrays: Sequence[jax.Array]) -> Mesh | None:
    is_set = not jax.sharding.get_abstract_mesh().empty
    meshes = (a.sharding.mesh for a in arrays if isinstance(a.sharding, NamedSharding))
    return next((mesh for mesh in meshes if is_set or mesh.size > 1), None)  # type: ignore[return-value]


class Placement:
    """If the user shards the model or the data, each run is spread over that mesh as init spreads
    it. Otherwise the runs are shared out among the devices."""

    def __init__(self, compiled: Compiled, first: Leaves, most_runs: int) -> None:
        self.shared = compiled.shared
        self.of_row: list[NamedSharding] | None = None
        self.of_stack: Sequence[Sharding]
        self.multiple = 1  # of which a stack's width must be
        mesh = _users_mesh([*first, *jax.tree.leaves(self.shared)])
        if mesh:
            specs = [getattr(a.sharding, "spec", PartitionSpec()) for a in first]
            self.of_row = [NamedSharding(mesh, spec) for spec in specs]
            self.of_stack = [NamedSharding(mesh, PartitionSpec(None, *spec)) for spec in specs]
            return
        devices = _devices(1 if compiled.runs_in_turn else most_runs)
        if len(devices) == 1:
            self.of_stack = [jax.device_put(0, devices[0]).sharding] * len(first)
            return
        mesh = Mesh(np.array(devices), "runs")
        self.multiple = len(devices)
        self.of_stack = [NamedSharding(mesh, PartitionSpec("runs"))] * len(first)
        everywhere = NamedSharding(mesh, PartitionSpec())
        self.shared = jax.tree.map(lambda a: compiled.held.spread(a, everywhere), self.shared)


class Stack:
    """Each run has a place. An empty one holds a stale state, whose results go unread."""

    def __init__(
        self, compiled: Compiled, placement: Placement, rows: Sequence[Leaves], width: int
    ) -> None:
        self._compiled = compiled
        self._placement = placement
        self._put = _putter(tuple(placement.of_stack))
        self.width = width
        on_host = jax.device_get(list(rows))
        padded = on_host + on_host[:1] * (width - len(rows))
        stacked = [np.stack(leaf) for leaf in zip(*padded, strict=True)]
        self.leaves = jax.device_put(stacked, placement.of_stack)

    def put(self, place: int, new: Leaves) -> None:
        if self._placement.of_row:
            new = jax.device_put(new, self._placement.of_row)
        self.leaves = self._put(self.leaves, new, np.int32(place))

    def advance(self, inputs: Inputs) -> Any:
        """Start a step of every place. Its results are ready when they are read."""
        leaves, results = self._compiled.advance(self._placement.shared, self.leaves, inputs)
        wanted = self._placement.of_stack
        pairs = zip(leaves, wanted, strict=True)
        is_placed = all(a.sharding == sharding for a, sharding in pairs)
        self.leaves = leaves if is_placed else jax.device_put(leaves, wanted)
        return results
