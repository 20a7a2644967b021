"""Turns the arguments of `Study(...)` into a new study, or into the stored one that they resume."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lazygp_jax.search.options import PARTS
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.tree import NoSuchValue
from lazygp_jax.storage import changes, creation, settings_file
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.settings import Settings, checked
from lazygp_jax.study.view import StudyView
from lazygp_jax.study.warm_start import gather

_ARGUMENTS = {"strategy": 2, "kernel": 2, "acquisition": 3, "stopping": 2}


def store(
    space: Mapping[str, Any],
    direction: Any,
    directory: str | os.PathLike[str] | None,
    chosen: Mapping[str, Any],
    optional: Mapping[str, Any],
) -> Memory:
    """An `optional` argument that is None keeps its stored value."""
    chosen = {"nested": True, **chosen} if nesting.is_nested(space) else chosen
    space = _space(nesting.flattened(space), directory)
    prior = gather(space, () if optional["prior"] is None else optional["prior"], StudyView)
    arguments: dict[str, Any] = {**optional, **prior}
    given = checked(space, direction, chosen=chosen, **arguments)
    _check_metrics(given)
    check_parts(given.parts)
    if directory is None:
        return Memory(given)
    return creation.create(directory, given, {k for k, v in optional.items() if v is None})


def _space(parameters: Mapping[str, Any], directory: str | os.PathLike[str] | None) -> Space:
    path = None if directory is None else Path(directory).expanduser()
    stored = settings_file.stored(path) if path and path.is_dir() else None
    parameters = changes.with_fixed(parameters, stored.space if stored else {})
    try:
        return Space(parameters)
    except NoSuchValue:  # a stored study's parent may have been narrowed
        if not stored:
            raise
        return Space(parameters, (), stored.space.remembered())


def _check_metrics(given: Settings) -> None:
    """A misspelt parameter in a constraint would be taken for a metric, and cost a trial."""
    for name in set(given.goal.limited) - set(given.goal.objectives):
        close = difflib.get_close_matches(name, given.space, 1, cutoff=0.8)
        said = f"A constraint names {name!r}, which is not a parameter"
        said += f" (is {close[0]!r} meant?)." if close else "."
        if not given.goal.is_named:
            raise ValueError(
                f"{said} If it is a metric, return a dict of metrics and name the one to tune, as "
                f"in direction={{'loss': {given.direction!r}}}."
            )
        if close:
            warnings.warn(f"{said} It is taken for a metric.", stacklevel=4)


def check_parts(parts: Mapping[str, Any]) -> None:
    """A part is first called some trials later, which may be days."""
    for name in parts.keys() & _ARGUMENTS.keys():
        try:
            signature = inspect.signature(getattr(parts[name], "suggest", parts[name]))
        except (TypeError, ValueError):  # not every function shows one
            continue
        try:
            signature.bind(*range(_ARGUMENTS[name]))
        except TypeError:
            raise ValueError(
                f"{name} must be {PARTS[name]}, and yours takes the arguments {signature}."
            ) from None
