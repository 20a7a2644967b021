"""Reads the JSON or YAML that ConfigSpace writes, as a space and its constraints."""

from __future__ import annotations

import dataclasses
import itertools
import keyword
import math
import operator
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from lazygp_jax.exchange import pyyaml, sources
from lazygp_jax.space import expressions
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import (
    NO_DEFAULT,
    Categorical,
    Float,
    Int,
    Ordinal,
    Parameter,
    identity,
)
from lazygp_jax.storage import parsing

__all__ = ["read"]

_MOST_VALUES, _MOST_CLAUSES = 100_000, 1000
_NORMALS: dict[str, Any] = {"normal_float": Float, "normal_int": Int}
_RANGES: dict[str, Any] = {"uniform_float": Float, "uniform_int": Int, **_NORMALS}
_ROUNDING = 1e-6  # of a range; ConfigSpace rounds what it writes
_ORDER = {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "=="}
_OLD_RELATIONS = {"LESS": "LT", "EQUALS": "EQ", "GREATER": "GT"}

Kinds = dict[str, Parameter]
Spec = dict[str, Any]


class Definition(NamedTuple):
    space: Kinds
    constraints: list[str]


def _parameter(spec: Spec) -> Parameter:
    name, kind = spec["name"], spec["type"]
    if kind in _RANGES:
        step = {"step": pyyaml.number(spec["q"])} if spec.get("q") else {}
        low, high = pyyaml.number(spec["lower"]), pyyaml.number(spec["upper"])
        return _RANGES[kind](low, high, bool(spec.get("log")), **step)
    if kind == "categorical":
        if len(set(spec.get("weights") or spec.get("probabilities") or ())) > 1:
            raise ValueError(f"{name!r} has weights, which we cannot express; remove them.")
        return Categorical(spec["choices"])
    if kind == "ordinal":
        return Ordinal(spec["sequence"])
    if kind in ("constant", "unparametrized"):
        return Categorical([spec["value"]])
    raise ValueError(
        f"{name!r} is a {kind}, which we cannot express. Make it uniform or normal, and give the "
        "value that you expect to be good as its default."
    )


def _spread(spec: Spec, kind: Float | Int, default: float) -> float:
    """A normal's root mean square distance from the default, on the parameter's scale."""
    mean = pyyaml.number(spec["mu"])
    sigma = pyyaml.number(spec["sigma"])
    if not (sigma > 0 and (not kind.log or min(mean, default) > 0)):
        raise ValueError(f"{spec['name']!r} needs a positive sigma, and on a log scale mu too.")
    if not kind.log:
        return math.hypot(sigma, mean - default)
    # This is how ConfigSpace 1 puts sigma on a log scale.
    return math.hypot(math.log10(kind.low + sigma), math.log10(mean / default))


def _with_default(spec: Spec, kind: Parameter) -> Parameter:
    default = spec.get("default_value", spec.get("default", NO_DEFAULT))
    if isinstance(kind, Categorical | Ordinal):
        return kind if kind.count == 1 else dataclasses.replace(kind, default=default)
    is_normal = spec["type"] in _NORMALS
    if default is NO_DEFAULT or default is None:
        if not is_normal:
            return kind
        default = min(max(pyyaml.number(spec["mu"]), kind.low), kind.high)
    default = pyyaml.number(default)
    if kind.step and kind.low <= default <= kind.high:  # a centre may lie between two steps
        default = kind.level(min(round((default - kind.low) / kind.step), (kind.count or 1) - 1))
    spread = _spread(spec, kind, default) if is_normal else None
    return dataclasses.replace(kind, default=default, spread=spread or None)


def _was_chosen(kind: Parameter) -> bool:
    """False for the default that ConfigSpace fills in: the first choice, or the centre."""
    if kind.default is NO_DEFAULT:
        return False
    if isinstance(kind, Categorical | Ordinal):
        return kind.index(kind.default) > 0
    centre = math.sqrt(kind.low * kind.high) if kind.log else (kind.low + kind.high) / 2
    size = centre if kind.log else kind.high - kind.low
    slack = (kind.step or 0) / 2 + _ROUNDING * size
    return kind.spread is not None or abs(kind.default - centre) > slack


def _kinds(specs: list[Spec]) -> Kinds:
    """A file always lists defaults. They count only if its author has chosen at least one."""
    bare = {spec["name"]: _parameter(spec) for spec in specs}
    Space(bare)
    kinds = {spec["name"]: _with_default(spec, bare[spec["name"]]) for spec in specs}
    Space(kinds)
    return kinds if any(map(_was_chosen, kinds.values())) else bare


def _kind(kinds: Kinds, name: str) -> Parameter:
    if name not in kinds:
        raise ValueError(f"it names {name!r}, which is not among its hyperparameters.")
    return kinds[name]


def _values(spec: Spec, kind: Parameter) -> list:
    """Those that a condition or a clause names."""
    values = list(spec["values"]) if spec["type"] == "IN" else [spec["value"]]
    return list(map(pyyaml.number, values)) if isinstance(kind, Float | Int) else values


def _passing(name: str, kind: Parameter, test: Callable[[Any, Any], bool], value: Any) -> list:
    """The values that pass a comparison with this one. Choices are compared by their places."""
    if isinstance(kind, Categorical | Ordinal):
        place = kind.index(value)
        return [choice for i, choice in enumerate(kind.choices) if test(i, place)]
    if kind.count is None or kind.count > _MOST_VALUES:
        raise ValueError(f"a condition compares {name!r}, which has over {_MOST_VALUES:,} values.")
    return [v for v in map(kind.level, range(kind.count)) if test(v, value)]


def _when(spec: Spec, kinds: Kinds) -> dict[str, list]:
    form, child = spec["type"], spec["child"]
    if form in ("AND", "OR"):
        parts = [_when(part, kinds) for part in spec["conditions"]]
        joined: dict[str, dict] = {}
        if form == "OR" and len(parents := {p for part in parts for p in part}) > 1:
            raise ValueError(
                f"{child!r} has an OR over several parents, {sorted(parents)}, which we cannot "
                "express. Give each branch a parameter of its own."
            )
        for parent, values in (item for part in parts for item in part.items()):
            new = {identity(value): value for value in values}
            old = joined.setdefault(parent, new)
            joined[parent] = old | new if form == "OR" else {k: old[k] for k in old if k in new}
        return {parent: list(values.values()) for parent, values in joined.items()}
    parent = spec["parent"]
    if isinstance(kind := _kind(kinds, parent), Float):
        raise ValueError(f"{child!r} depends on the float {parent!r}, which we cannot express.")
    if form in ("EQ", "IN"):
        return {parent: _values(spec, kind)}
    if form not in (tests := {"NEQ": operator.ne, "LT": operator.lt, "GT": operator.gt}):
        raise ValueError(f"{child!r} has a condition of the unknown type {form!r}.")
    return {parent: _passing(parent, kind, tests[form], *_values(spec, kind))}


def _spelt(name: str) -> str:
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"`{name}`"


def _one_of(name: str, values: list) -> str:
    either = " or ".join(f"{_spelt(name)} == {value!r}" for value in values)
    return f"({either})" if len(values) > 1 else either


def _relation(left: str, symbol: str, right: str, kinds: Kinds) -> str:
    for name in (left, right):
        choices = getattr(_kind(kinds, name), "choices", ())
        if symbol != "==" and not all(isinstance(choice, int | float) for choice in choices):
            raise ValueError(f"a forbidden relation orders {name!r}, whose values are not numbers.")
    return f"{_spelt(left)} {symbol} {_spelt(right)}"


def _forbidden(spec: Spec, kinds: Kinds) -> list[list[str]]:
    """Alternatives, each a list of tests that must not all hold.

    An OR is split, since a constraint is waived as a whole if any parameter in it is inactive.
    """
    form = spec["type"]
    if form in ("AND", "OR"):
        parts = [_forbidden(clause, kinds) for clause in spec["clauses"]]
        if form == "OR":
            return [tests for part in parts for tests in part]
        if math.prod(map(len, parts)) > _MOST_CLAUSES:
            raise ValueError(f"a forbidden clause has more than {_MOST_CLAUSES:,} alternatives.")
        return [sum(tests, []) for tests in itertools.product(*parts)]
    family, _, order = form.partition("_")
    if family == "RELATION":
        order = order or _OLD_RELATIONS.get(spec["lambda"]) or spec["lambda"]
        return [[_relation(spec["left"], _ORDER[order], spec["right"], kinds)]]
    if form not in ("EQUALS", "IN") and not (family == "CLAUSE" and order in _ORDER):
        raise ValueError(f"it has a forbidden clause of the unknown type {form!r}.")
    kind = _kind(kinds, name := spec["name"])
    values = _values(spec, kind)
    if order and isinstance(kind, Float | Int):
        return [[f"{_spelt(name)} {_ORDER[order]} {values[0]!r}"]]
    if order:
        values = _passing(name, kind, expressions.COMPARISONS[_ORDER[order]], *values)
    return [[_one_of(name, values)]] if values else []


def _definition(content: Spec) -> Definition:
    kinds = _kinds(content["hyperparameters"])
    for spec in content.get("conditions") or ():
        kind, when = _kind(kinds, spec["child"]), _when(spec, kinds)
        if kind.when:
            raise ValueError(f"{spec['child']!r} has two conditions; join them with an AND.")
        kinds[spec["child"]] = dataclasses.replace(kind, when=when)
    Space(kinds)
    clauses = [t for spec in content.get("forbiddens") or () for t in _forbidden(spec, kinds)]
    texts = [f"not ({' and '.join(tests)})" for tests in clauses]
    return Definition(kinds, [expressions.parse(text).text for text in texts])


def read(path: str | os.PathLike[str]) -> Definition:
    """The space and the constraints in a file from ConfigSpace's `to_json` or `to_yaml`.

    Forbidden clauses become constraints. What we cannot express is a ValueError that names it.
    """
    with sources.blaming(path := Path(path), ""):
        text = sources.read_text(path, parsing.SETTINGS_BYTES)
        is_json = text.lstrip().startswith("{")
        content = parsing.load_json(text) if is_json else pyyaml.load(text)
        if not (isinstance(content, dict) and isinstance(content.get("hyperparameters"), list)):
            raise ValueError("it has no list of 'hyperparameters', as ConfigSpace writes.")
        try:
            return _definition(content)
        except KeyError as error:
            raise ValueError(f"an entry has no {error}, which ConfigSpace writes.") from None
        except (TypeError, AttributeError, OverflowError) as error:
            raise ValueError(f"it is not laid out as ConfigSpace's files are ({error}).") from None
