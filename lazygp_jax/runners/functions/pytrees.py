"""Registers a script's pytree classes in a worker, as the script did when it defined them.

A class that travels by value is made empty and then filled, so none of its decorators run.
Nothing here imports JAX unless the class was a pytree.
"""

from __future__ import annotations

import dataclasses
import sys
import types
from collections.abc import Callable
from typing import Any


def _registered(kind: type) -> Any:
    """JAX has no public way to read a registration back."""
    return getattr(sys.modules.get("jax._src.tree_util"), "_registry", {}).get(kind)


def reduction(kind: type, plain: tuple) -> tuple:
    """`plain`, which is cloudpickle's reduction of the class, with its registration added."""
    if (entry := _registered(kind)) is None:
        return plain
    make, arguments, state, _, _, fill = plain
    if "_flax_dataclass" in vars(kind):
        fields = {f.name: f.metadata.get("pytree_node", True) for f in dataclasses.fields(kind)}
        frozen = vars(kind)["__dataclass_params__"].frozen
        return _flax_dataclass, (make, arguments, fields, frozen), state, None, None, fill
    return make, arguments, (fill, state, *entry), None, None, _fill_and_register


def _flax_dataclass(
    make: Callable[..., type], arguments: tuple, fields: dict[str, bool], frozen: bool
) -> type:
    """A subclass of TrainState is registered as it is made, so it needs its fields by then."""
    from flax import struct

    metaclass, name, bases, namespace, *rest = arguments
    namespace = namespace | {"__annotations__": dict.fromkeys(fields, object)}
    namespace |= {key: struct.field(is_node, kw_only=True) for key, is_node in fields.items()}
    return struct.dataclass(make(metaclass, name, bases, namespace, *rest), frozen=frozen)


def _fill_and_register(kind: Any, parts: tuple) -> None:
    from jax import tree_util

    fill, state, flatten, unflatten = parts
    fill(kind, state)
    if _registered(kind):  # by its base class, or for an earlier trial
        return
    # The first two ways keep the leaves' names, which checkpoints and optimisers' masks go by.
    if getattr(flatten, "__qualname__", "").startswith("register_dataclass."):
        names = [field.name for field in dataclasses.fields(kind) if field.init]
        data, meta = flatten(types.SimpleNamespace(**{name: name for name in names}))
        tree_util.register_dataclass(kind, data, meta, list(set(names) - {*data, *meta}))
    elif hasattr(kind, "tree_flatten_with_keys"):
        tree_util.register_pytree_with_keys_class(kind)
    else:
        tree_util.register_pytree_node(kind, flatten, unflatten)
