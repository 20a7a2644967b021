"""A run's state as a list of plain arrays, and back again."""

from __future__ import annotations

import sys
from typing import Any

import jax
import jax.numpy as jnp

Leaves = list[Any]  # a state's arrays, with any PRNG keys as their data
Layout = dict[str, jax.ShapeDtypeStruct]  # by each leaf's path


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def leaves(state: Any) -> Leaves:
    found = jax.tree.leaves(state)
    return [jax.random.key_data(a) if _is_key(a) else jnp.asarray(a) for a in found]


def paths(state: Any) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]


def layout(names: list[str], arrays: Leaves) -> Layout:
    return {n: jax.ShapeDtypeStruct(a.shape, a.dtype) for n, a in zip(names, arrays, strict=True)}


def check_same(before: Layout, after: Layout) -> None:
    for path in before | after:
        if before.get(path) != after.get(path):
            raise ValueError(
                f"step must return a state like the one that it gets. Its state{path} went from "
                f"{before.get(path)} to {after.get(path)}."
            )


def refilled(first: Any, arrays: Leaves) -> Any:
    """A state that init has just given, with other arrays in it.

    All else is that of `first`, such as an optimiser whose functions hold the run's params.
    """
    likes, tree = jax.tree.flatten(first)
    filled = [
        jax.random.wrap_key_data(a, impl=jax.random.key_impl(like)) if _is_key(like) else a
        for a, like in zip(map(jnp.asarray, arrays), likes, strict=True)
    ]
    return _tied_as(first, jax.tree.unflatten(tree, filled))


def _tied_as(first: Any, state: Any) -> Any:
    """Flax NNX ties weights by using one Variable twice, which a pytree does not record."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return state

    def is_variable(node: Any) -> bool:
        return isinstance(node, nnx.Variable)

    nodes, tree = jax.tree.flatten(state, is_variable)
    copies: dict[int, Any] = {}
    tied = [
        copies.setdefault(id(original), node) if is_variable(original) else node
        for original, node in zip(jax.tree.leaves(first, is_variable), nodes, strict=True)
    ]
    return jax.tree.unflatten(tree, tied)
