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
from lazygp_jax.storage import creation
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.settings import Settings, changes, checked, settings_file
from lazygp_jax.study import warm_start

# How many arguments each part of a user's own is called with.
_ARITY = {"strategy": 2, "kernel": 2, "acquisition": 3, "stopping": 2}
_MISSPELT = 0.8  # the likeness from which a name may be a slip for another
_USERS_FRAME = 4  # above `_check_metrics`, `store` and `Study.__init__`


class _Unset:
    def __repr__(self) -> str:
        return "UNSET"


# A setting that was left out. None cannot say so, since it is a value of several settings.
UNSET: Any = _Unset()


def named(**settings: Any) -> dict[str, Any]:
    """The settings that the caller named, even if with their default values."""
    return {name: value for name, value in settings.items() if value is not UNSET}


def store(
    space: Mapping[str, Any],
    direction: Any,
    directory: str | os.PathLike[str] | None,
    chosen: Mapping[str, Any],
    optional: Mapping[str, Any],
    study_type: type,
) -> Memory:
    """An `optional` argument that is None keeps its stored value. The entries of the prior that
    are of `study_type` are earlier studies."""
    if nesting.is_nested(space):
        chosen = {"nested": True, **chosen}
    space = _space(nesting.flattened(space), directory)
    prior = () if optional["prior"] is None else optional["prior"]
    arguments: dict[str, Any] = {**optional, **warm_start.gather(space, prior, study_type)}
    given = checked(space, direction, chosen=chosen, **arguments)
    _check_metrics(given)
    check_parts(given.parts)
    if directory is None:
        return Memory(given)
    omitted = {name for name, value in optional.items() if value is None}
    return creation.create(directory, given, omitted)


def _stored_settings(directory: str | os.PathLike[str] | None) -> Settings | None:
    if directory is None:
        return None
    path = Path(directory).expanduser()
    return settings_file.stored(path) if path.is_dir() else None


def _space(parameters: Mapping[str, Any], directory: str | os.PathLike[str] | None) -> Space:
    stored = _stored_settings(directory)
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
        close = difflib.get_close_matches(name, given.space, n=1, cutoff=_MISSPELT)
        said = f"A constraint names {name!r}, which is not a parameter"
        said += f" (is {close[0]!r} meant?)." if close else "."
        if not given.goal.is_named:
            raise ValueError(
                f"{said} If it is a metric, return a dict of metrics and name the one to tune, as "
                f"in direction={{'loss': {given.direction!r}}}."
            )
        if close:
            warnings.warn(f"{said} It is taken for a metric.", stacklevel=_USERS_FRAME)


def check_parts(parts: Mapping[str, Any]) -> None:
    """A part is first called some trials later, which may be days."""
    for name in parts.keys() & _ARITY.keys():
        function = getattr(parts[name], "suggest", parts[name])
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # not every function shows one
            continue
        try:
            signature.bind(*range(_ARITY[name]))
        except TypeError:
            raise ValueError(
                f"{name} must be {PARTS[name]}, and yours takes the arguments {signature}."
            ) from None
