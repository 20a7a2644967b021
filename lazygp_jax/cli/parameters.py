"""Reads the parameters that a command line describes."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.exchange import cells
from lazygp_jax.runners.jobs.program import Program
from lazygp_jax.space.parameters import (
    NO_DEFAULT,
    Around,
    Categorical,
    Float,
    Int,
    NearOne,
    Ordinal,
    Parameter,
    Scale,
    default_of,
    identity,
    is_finite_number,
)

_RANGES = ("int", "float", "logscale_int", "logscale_float", "near_one")
_TYPES = (*_RANGES, "around", "discrete", "flag", "scale")
_OF_AROUND = ("factor", "min", "max")
_TARGET = "target="
LONGEST_RUN = 100_000
_RUN = re.compile(r"(-?\d{1,15})?\.\.(-?\d{1,15})?")


def define(flags: Flags) -> None:
    flags.strings(
        "param",
        "NAME:TYPE:LOW:HIGH, where TYPE is int, float, logscale_int, logscale_float or near_one; "
        "NAME:around:VALUE, and maybe :factor=10, :min=LIMIT and :max=LIMIT; "
        "NAME:discrete:A:B:...; NAME:flag, which passes --NAME or nothing; or "
        "NAME:scale:A:B:...:target=SIZE, the sizes to run and the one to tune for.",
    )
    flags.strings(
        "default",
        "NAME=VALUE: the value that you use now, where the search begins. NAME= for none.",
    )
    flags.strings(
        "when",
        "NAME:PARENT:A:B:...: NAME is active only when PARENT has one of these values. 3..8 stands "
        "for a run of whole numbers.",
    )
    flags.string("space", None, "A ConfigSpace file, JSON or YAML, that holds the parameters.")
    flags.strings("constraint", 'A limit on params or metrics, such as "latency <= 20".')


@dataclass
class Described:
    """The parameters, and what the program section must know to pass them as they were typed."""

    kinds: dict[str, Parameter] = field(default_factory=dict)
    switches: list[str] = field(default_factory=list)
    spellings: dict[str, list[str]] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)

    def drop(self, name: str) -> None:
        self.kinds.pop(name, None)
        self.spellings.pop(name, None)
        self.switches = [other for other in self.switches if other != name]

    def passed_by(self, program: Program) -> Program:
        return dataclasses.replace(program, switches=self.switches, spellings=self.spellings)


def fields(spec: str) -> list[str]:
    return [part.replace("\\:", ":") for part in re.split(r"(?<!\\):", spec)]


def _choices(texts: list[str]) -> Parameter:
    with contextlib.suppress(ValueError):
        levels = sorted(map(cells.number, texts))
        # 3.1 and 3.10 are two choices, so they cannot be numbers.
        if all(map(math.isfinite, levels)) and len(set(map(float, levels))) == len(set(texts)):
            return Ordinal(levels)
    return Categorical(texts)


def _scale(texts: list[str]) -> Scale:
    *sizes, last = texts or [""]
    if not (sizes and last.startswith(_TARGET)):
        raise ValueError("a scale lists its sizes and its target, as in scale:64:128:target=1024")
    return Scale(list(map(cells.number, sizes)), target=cells.number(last.removeprefix(_TARGET)))


def _around(texts: list[str]) -> Around:
    named = dict(text.partition("=")[::2] for text in texts[1:])
    if not texts or len(named) < len(texts) - 1 or not named.keys() <= set(_OF_AROUND):
        raise ValueError("give its value, and then any of these, as in around:0.1:factor=3:max=1")
    numbers = {name: cells.number(text) for name, text in named.items()}
    limits = numbers.get("min"), numbers.get("max")
    factor = numbers.get("factor", Around.factor)
    return Around(cells.number(texts[0]), factor, None if limits == (None, None) else limits)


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
    if kind == "scale":
        return _scale(texts)
    if kind == "around":
        return _around(texts)
    if len(texts) != 2:
        raise ValueError(f"a {kind} needs a low and a high bound, and it has {texts}")
    low, high = map(cells.number, texts)
    if kind == "near_one":
        return NearOne(low, high)
    return (Int if kind.endswith("int") else Float)(low, high, log=kind.startswith("logscale"))


def _like(old: Parameter | None, new: Parameter, texts: list[str], typed: list[str]) -> Parameter:
    """A parameter that is described anew keeps what a spec cannot say, and its choices' types."""
    if isinstance(old, Scale) or isinstance(new, Scale):
        return new
    if isinstance(old, Categorical | Ordinal) and isinstance(new, Categorical | Ordinal) and texts:
        numbers = [c for c in old.choices if isinstance(c, int | float)] if typed else []
        known: dict[str, Any] = {t: c for t in typed for c in numbers if _is_number(t, c)}
        known |= {t: c for t in texts for c in old.choices if _spells(t, c)}
        if not set(map(identity, known.values())) <= set(map(identity, new.choices)):
            new = Categorical([known.get(text, text) for text in texts])
    is_same_kind = type(old) is type(new)
    if is_same_kind and isinstance(old, Float | Int) and isinstance(new, Float | Int) and old.step:
        step: Any = old.step if old.log == new.log else new.step
        new = dataclasses.replace(new, step=step)
    return dataclasses.replace(_with_default_of(old, new), when=old.when) if old else new


def _with_default_of(old: Parameter, new: Parameter) -> Parameter:
    """Unless the new range or list leaves it out."""
    if old.default is NO_DEFAULT or isinstance(new, Around) or new.problem():
        return new
    kept: Any = dataclasses.replace(new, default=old.default)
    if type(old) is type(new) and isinstance(old, Float | Int) and old.log == kept.log:
        kept = dataclasses.replace(kept, spread=old.spread)
    try:
        default_of(kept)
    except ValueError:
        return new
    return kept


def _is_number(text: str, value: Any) -> bool:
    with contextlib.suppress(ValueError):
        return cells.number(text) == value
    return False


def _spells(text: str, choice: Any) -> bool:
    return text == choice if isinstance(choice, str) else text.lower() == str(choice).lower()


def _add_parameters(found: Described, specs: list[str]) -> None:
    given: set[str] = set()
    for spec in specs:
        name, *rest = fields(spec)
        kind, *texts = rest or [""]
        try:
            if name in given:
                raise ValueError("that name is given twice")
            if "=" in name or name.startswith("-"):
                raise ValueError(
                    "it is passed as --NAME=VALUE, so leave = and leading - out of NAME"
                )
            new = _parameter(kind, texts)
        except ValueError as error:
            raise UsageError(f"--param {spec}: {error}.") from None
        given.add(name)
        typed = [text for text in found.spellings.pop(name, []) if text in texts]
        new = found.kinds[name] = _like(found.kinds.get(name), new, texts, typed)
        found.switches = [other for other in found.switches if other != name]
        if kind == "flag":
            found.switches.append(name)
        elif kind == "scale":
            continue
        elif typed or (isinstance(new, Ordinal) and set(texts) != set(map(str, new.choices))):
            is_ordered = isinstance(new, Ordinal)
            found.spellings[name] = sorted(texts, key=cells.number) if is_ordered else texts


def _values(parent: Parameter, text: str) -> list[Any]:
    run = _RUN.fullmatch(text)
    if not run or text in getattr(parent, "choices", ()) or isinstance(parent, Float):
        return [cells.value(parent, text)]
    low, high = (int(end) if end else None for end in run.groups())
    if isinstance(parent, Int):
        low, high = (
            int(parent.low) if low is None else low,
            int(parent.high) if high is None else high,
        )
        return list(range(low, high + 1)[: LONGEST_RUN + 1])
    numbers: list[Any] = list(filter(is_finite_number, parent.choices))
    return [n for n in numbers if (low is None or low <= n) and (high is None or n <= high)]


def _add_conditions(found: Described, specs: list[str]) -> None:
    """Those that are given for a parameter replace the ones that it had."""
    conditions: dict[str, dict[str, list[Any]]] = {}
    for spec in specs:
        name, *rest = fields(spec)
        try:
            if unknown := [each for each in (name, *rest[:1]) if each not in found.kinds]:
                raise ValueError(f"{unknown[0]!r} is not among {list(found.kinds)}")
            if len(rest) < 2 and rest != []:
                raise ValueError("give the parent's values, as in momentum:optimizer:sgd:rmsprop")
            if isinstance(found.kinds[name], Scale):
                raise ValueError("every trial has a size, so a scale takes no condition")
            when = conditions.setdefault(name, {})
            if not (rest or found.kinds[name].when):
                raise ValueError("give its parent, as in momentum:optimizer:sgd:rmsprop")
            for text in rest[1:]:
                values = _values(found.kinds[rest[0]], text)
                if len(values) > LONGEST_RUN:
                    raise ValueError(f"a run may have {LONGEST_RUN:,} numbers")
                when.setdefault(rest[0], []).extend(values)
        except ValueError as error:
            raise UsageError(f"--when {spec}: {error}.") from None
    for name, when in conditions.items():
        found.kinds[name] = dataclasses.replace(found.kinds[name], when=when or None)


def _with_default(kind: Parameter, text: str) -> Parameter:
    if isinstance(kind, Scale | Around):
        raise ValueError("a scale has no default, and that of `around` is the value in its --param")
    if text:
        return dataclasses.replace(kind, default=cells.value(kind, text))
    if isinstance(kind, Float | Int):
        return dataclasses.replace(kind, default=NO_DEFAULT, spread=None)
    return dataclasses.replace(kind, default=NO_DEFAULT)


def _add_defaults(found: Described, given: dict[str, str]) -> None:
    for name, text in given.items():
        try:
            if name not in found.kinds:
                raise ValueError(f"it is not among {list(found.kinds)}")
            found.kinds[name] = _with_default(found.kinds[name], text)
        except ValueError as error:
            raise UsageError(f"--default {name}: {error}.") from None


def described(flags: Flags, start: Described | None = None) -> Described:
    """`start` with the file's parameters in place of its own, and then with the flags' changes."""
    found = start or Described()
    if flags.space is not None:
        from lazygp_jax.exchange import configspace

        kinds, constraints = configspace.read(Path(flags.space).expanduser())
        for name in [name for name in found.kinds if found.kinds[name] != kinds.get(name)]:
            found.drop(name)
        found.kinds |= kinds
        found.constraints += constraints
    _add_parameters(found, flags.param)
    _add_defaults(found, flags.pairs("default", "lr=3e-4"))
    _add_conditions(found, flags.when)
    found.constraints += flags.constraint
    return found


def specs(name: str, found: Described) -> list[str]:
    """The words of a command line that would describe the parameter."""

    def joined(*parts: Any) -> str:
        return ":".join(str(part).replace(":", "\\:") for part in parts)

    kind = found.kinds[name]
    if name in found.switches:
        words = ["--param", joined(name, "flag")]
    elif isinstance(kind, Scale):
        words = ["--param", joined(name, "scale", *kind.sizes, f"{_TARGET}{kind.target}")]
    elif isinstance(kind, Categorical | Ordinal):
        typed = {
            str(c): t
            for t in found.spellings.get(name, [])
            for c in kind.choices
            if _is_number(t, c)
        }
        words = ["--param", joined(name, "discrete", *(typed.get(str(c), c) for c in kind.choices))]
    elif isinstance(kind, Around):
        named = zip(_OF_AROUND, (kind.factor, *(kind.limits or (None, None))), strict=True)
        given = [f"{word}={number}" for word, number in named if number is not None]
        words = ["--param", joined(name, "around", kind.value, *given)]
    elif isinstance(kind, NearOne):
        words = ["--param", joined(name, "near_one", kind.low, kind.high)]
    else:
        scale = "logscale_" * kind.log + ("int" if isinstance(kind, Int) else "float")
        words = ["--param", joined(name, scale, kind.low, kind.high)]
    if kind.default is not NO_DEFAULT and not isinstance(kind, Around):
        words += ["--default", f"{name}={kind.default}"]
    for parent, values in (kind.when or {}).items():
        whole = isinstance(found.kinds[parent], Int) and len(values) > 2
        is_run = whole and list(values) == list(range(values[0], values[0] + len(values)))
        words += [
            "--when",
            joined(name, parent, *([f"{values[0]}..{values[-1]}"] if is_run else values)),
        ]
    return words
