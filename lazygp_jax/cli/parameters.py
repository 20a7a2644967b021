"""Reads the parameters that a command line describes."""

from __future__ import annotations

import contextlib
import math
import re
from dataclasses import dataclass, field

from lazygp_jax.cli.arguments import UsageError
from lazygp_jax.exchange import cells
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter

HELP = (
    "NAME:TYPE:LOW:HIGH, where TYPE is int, float, logscale_int or logscale_float; "
    "NAME:discrete:A:B:...; or NAME:flag, which passes --NAME or nothing."
)
_TYPES = ("int", "float", "logscale_int", "logscale_float", "discrete", "flag")


@dataclass
class Described:
    """The parameters, and what the program section must know to pass them as they were typed."""

    kinds: dict[str, Parameter] = field(default_factory=dict)
    switches: list[str] = field(default_factory=list)
    spellings: dict[str, list[str]] = field(default_factory=dict)


def fields(spec: str) -> list[str]:
    return [part.replace("\\:", ":") for part in re.split(r"(?<!\\):", spec)]


def _choices(texts: list[str]) -> Parameter:
    with contextlib.suppress(ValueError):
        levels = sorted(map(cells.number, texts))
        # 3.1 and 3.10 are two choices, so they cannot be numbers.
        if all(map(math.isfinite, levels)) and len(set(map(float, levels))) == len(set(texts)):
            return Ordinal(levels)
    return Categorical(texts)


def _parameter(kind: str, texts: list[str]) -> Parameter:
    if kind not in _TYPES:
        raise ValueError(f"its type must be one of {list(_TYPES)}, not {kind!r}")
    if "" in texts:
        raise ValueError("it has an empty field; remove the extra colon")
    if kind == "flag":
        if texts:
            raise ValueError("a flag takes no values")
        return Categorical([False, True])
    if kind == "discrete":
        return _choices(texts)
    if len(texts) != 2:
        raise ValueError(f"a {kind} needs a low and a high bound, and it has {texts}")
    low, high = map(cells.number, texts)
    return (Int if kind.endswith("int") else Float)(low, high, log=kind.startswith("logscale"))


def described(specs: list[str]) -> Described:
    found = Described()
    for spec in specs:
        name, *rest = fields(spec)
        kind, *texts = rest or [""]
        try:
            if name in found.kinds:
                raise ValueError("that name is given twice")
            if "=" in name or name.startswith("-"):
                raise ValueError(
                    "it is passed as --NAME=VALUE, so leave = and leading - out of NAME"
                )
            found.kinds[name] = _parameter(kind, texts)
        except ValueError as error:
            raise UsageError(f"--param {spec}: {error}.") from None
        if kind == "flag":
            found.switches.append(name)
        elif isinstance(found.kinds[name], Ordinal) and any(
            t != str(cells.number(t)) for t in texts
        ):
            found.spellings[name] = texts
    return found
