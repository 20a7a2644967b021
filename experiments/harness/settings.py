"""Finds a config by name, and applies the command line's changes to it."""

from __future__ import annotations

import importlib
import math
import pkgutil
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from ml_collections import ConfigDict

import configs
from experiments.harness.usage import UsageError, check_choice

TUNER_FLAG = "--tuner="
_BOOLEANS = {"true": True, "false": False}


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


def _parse(text: str, like: Any, is_seed: bool = False) -> Any:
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
        least = 0 if is_seed else min(like, 1)
        if not text.isdecimal() or int(text) < least:
            raise ValueError(f"a whole number, {least} or more")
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


def _override(name: str, config: ConfigDict, flag: str) -> None:
    fields = {path: value for path, value in _leaves(config).items() if path != "experiment"}
    path, equals, text = flag.removeprefix("--config.").partition("=")
    if not (flag.startswith("--config.") and equals):
        raise UsageError(
            f"Cannot make sense of {flag!r}. Change a field with --config.FIELD=VALUE; "
            f"{name} has {', '.join(fields)}. --help lists the other flags."
        )
    check_choice(f"field of {name}", path, fields)
    try:
        value = _parse(text, fields[path], is_seed=path.endswith("seed"))
    except ValueError as wanted:
        raise UsageError(f"--config.{path} takes {wanted}, not {text!r}.") from None
    config.update_from_flattened_dict({path: value})


def _enter(name: str, config: ConfigDict, tuner: str) -> None:
    if "tuners" not in config:
        others = [other for other in names() if "tuners" in load(other, "cpu")]
        raise UsageError(f"{name} takes no --tuner. These do: {', '.join(others)}.")
    if tuner not in config.tuners:
        config.tuners = (*config.tuners, tuner)


def load(
    name: str, size: str, overrides: Sequence[str] = (), fields: Mapping[str, Any] | None = None
) -> ConfigDict:
    """The named config, with `fields`, and flags such as --config.FIELD=VALUE and --tuner=NAME."""
    config = _module(name).get_config(size).lock()
    config.update(fields or {})
    for flag in overrides:
        if not flag.startswith(TUNER_FLAG):
            _override(name, config, flag)
    for flag in overrides:
        if flag.startswith(TUNER_FLAG):
            _enter(name, config, flag.removeprefix(TUNER_FLAG))
    return config
