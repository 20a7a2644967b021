"""Nested dicts, whose entries a study knows by dotted names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def is_nested(tree: Any) -> bool:
    return isinstance(tree, Mapping) and any(isinstance(each, Mapping) for each in tree.values())


def flattened(tree: Any) -> Any:
    """Anything but a nested dict comes back as it is."""
    if not is_nested(tree):
        return tree
    flat: dict[str, Any] = {}
    for name, entry in tree.items():
        if isinstance(entry, Mapping):
            dotted = {f"{name}.{key}": value for key, value in flattened(entry).items()}
        else:
            dotted = {name: entry}
        twice = [key for key in dotted if key in flat]
        if twice:
            raise ValueError(
                f"{twice[0]!r} is given twice, since a key with a dot means the same as a nested "
                "dict. Remove or rename one of them."
            )
        flat |= dotted
    return flat


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name, value in flat.items():
        *parents, last = name.split(".")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[last] = value
    return tree


def check(names: list[str]) -> None:
    for name in names:
        below = [other for other in names if other.startswith(f"{name}.")]
        if below:
            raise ValueError(
                f"In a nested space, {name!r} cannot also hold {below[0]!r}; rename one."
            )
