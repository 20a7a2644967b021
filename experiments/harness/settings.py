"""Finds a config by name, and applies the command line's changes to it."""

from __future__ import annotations

import difflib
import importlib
import math
import pkgutil
from collections.abc import Collection, Sequence
from types import ModuleType
from typing import Any

from ml_collections import ConfigDict

import configs

_BOOLEANS = {"true": True, "false": False}


class UsageError(Exception):
    """The user's mistake, to be shown without a traceback."""


def check_choice(what: str, chosen: Any, known: Collection[Any]) -> None:
    if chosen not in known:
        names = [str(name) for name in known]
        close = difflib.get_close_matches(str(chosen), names, 1)
        hint = f"Did you mean {close[0]}? " if close else ""
        raise UsageError(f"No {what} is called {chosen!r}. {hint}Choose from: {', '.join(names)}.")


def check_choices(what: str, chosen: Sequence[Any], known: Collection[Any]) -> None:
    for each in chosen:
        check_choice(what, each, known)


def names() -> list[str]:
    found = (module.name for module in pkgutil.iter_modules(configs.__path__))
    return sorted(name for name in found if not name.startswith("_"))


def _module(name: str) -> ModuleType:
    check_choice("config", name, names())
    return importlib.import_module(f"configs.{name}")


def summary(name: str) -> str:
    return (_module(name).__doc__ or "").partition("\n")[0]


def owner(name: str) -> str:
    """The config whose results this one shares by importing its `get_config`, or else itself."""
    return _module(name).get_config.__module__.rpartition(".")[2]


def _parse(text: str, like: Any) -> Any:
    """`text` as the same kind of value as `like`."""
    if isinstance(like, tuple | list):
        items = [item.strip(" '\"") for item in text.strip("()[]").split(",") if item.strip()]
        if not items:
            raise ValueError("a list with at least one item, such as a,b")
        return tuple(dict.fromkeys(_parse(item, like[0] if like else "") for item in items))
    if isinstance(like, bool):
        if text.lower() not in _BOOLEANS:
            raise ValueError("true or false")
        return _BOOLEANS[text.lower()]
    if isinstance(like, int):  # whole-number fields are counts or seeds
        if not text.isdecimal() or int(text) < min(like, 1):
            raise ValueError(f"a whole number, {min(like, 1)} or more")
        return int(text)
    if isinstance(like, float):
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if math.isnan(number):
            raise ValueError("a number")
        return number
    return text


def _leaves(config: ConfigDict, prefix: str = "") -> dict[str, Any]:
    leaves: dict[str, Any] = {}
    for name, value in config.items():
        nested = isinstance(value, ConfigDict)
        leaves |= _leaves(value, f"{prefix}{name}.") if nested else {prefix + name: value}
    return leaves


def load(name: str, size: str, overrides: Sequence[str] = ()) -> ConfigDict:
    """The named config, changed by flags of the form --config.FIELD=VALUE."""
    config = _module(name).get_config(size)
    fields = {path: value for path, value in _leaves(config).items() if path != "experiment"}
    for flag in overrides:
        path, equals, text = flag.removeprefix("--config.").partition("=")
        if not (flag.startswith("--config.") and equals):
            raise UsageError(
                f"Cannot make sense of {flag!r}. Change a field with --config.FIELD=VALUE; "
                f"{name} has {', '.join(fields)}. --help lists the other flags."
            )
        check_choice(f"field of {name}", path, fields)
        try:
            config.update_from_flattened_dict({path: _parse(text, fields[path])})
        except ValueError as wanted:
            raise UsageError(f"--config.{path} takes {wanted}, not {text!r}.") from None
    return config.lock()
