"""Resolves a preset and the user's changes into one set of options, and those into a method."""

from __future__ import annotations

import dataclasses
import difflib
import numbers
import secrets
from collections.abc import Mapping
from typing import Any

from lazygp_jax.search import presets
from lazygp_jax.search.parts import Method
from lazygp_jax.search.presets import METHODS, PRESETS
from lazygp_jax.search.settings import CUSTOM, FREE, PARTS, Options, is_part, storable
from lazygp_jax.space.parameters import plain

__all__ = [
    "CUSTOM",
    "FREE",
    "PARTS",
    "PRESETS",
    "Options",
    "checked_seed",
    "is_part",
    "method_of",
    "resolve",
    "storable",
    "unpacked",
]

_SEED_BITS = 32


def _normalised(name: str, value: Any) -> Any:
    """Options are stored as text, so a JAX device or a dtype is kept by its name."""
    if name == "device" and hasattr(value, "platform"):
        return f"{value.platform}:{value.client.devices().index(value)}"
    if name == "dtype" and not isinstance(value, str):
        return getattr(value, "__name__", str(value))
    if name == "stopping" and (value is None or value is False):
        return "none"
    if name == "compare" and value is None:
        return ""
    if name in ("without", "compare") and isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return plain(value)


def _code(method: Method) -> list[tuple]:
    return [part.code for part in method if part.has_code]


def _structure(method: Method) -> dict[str, Any]:
    """The options that give its proposers and links. Only the user's own cannot be stored."""
    if _code(method) == _code(METHODS[method.base]):
        return {}
    default = METHODS["default"]
    lacking = [part.name for part in default if part.has_code and part.name not in method.names]
    if _code(method) == [code for code in _code(default) if code[0] not in lacking]:
        return {"without": ",".join(lacking)}
    return {"parts": method}


def unpacked(preset: Any, changes: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A `Method` as a preset's name and changes to it. Any other preset stays as it is."""
    if not isinstance(preset, Method):
        return preset, dict(changes)
    usual = resolve(preset.base)
    settings = presets.settings_of(preset)
    differing = {name: v for name, v in settings.items() if v != getattr(usual, name, None)}
    return preset.base, differing | _structure(preset) | dict(changes)


def method_of(options: Options) -> Method:
    """The parts whose code a study runs. The options hold their settings."""
    method = options.parts if isinstance(options.parts, Method) else METHODS["default"]
    names = [name.strip() for name in options.without.split(",") if name.strip()]
    for part in method:
        if part.name in names and not part.has_code:
            [(setting, value)] = (part.otherwise or {part.name: None}).items()
            if not part.is_needed:
                raise ValueError(f"To do without {part.name!r}, set {setting}={value!r}.")
    return method.without(*names)


def resolve(preset: str = "default", **changes: Any) -> Options:
    """The preset's options, with `changes` on top."""
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ValueError(
            f"No preset is called {preset!r}; choose from {list(PRESETS)}, or give a method such "
            "as presets.default().without('escape')."
        )
    known = [field.name for field in dataclasses.fields(Options)]
    for name in changes:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {known}."
            raise ValueError(f"No option is called {name!r}; {hint}")
    options = Options(**PRESETS[preset] | {k: _normalised(k, v) for k, v in changes.items()})
    method_of(options)  # so that a wrong name is refused at once
    return options


def checked_seed(seed: Any) -> int:
    """The seed as a plain int. None draws one."""
    if seed is None:
        return secrets.randbits(_SEED_BITS)
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    return int(seed)
