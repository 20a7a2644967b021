"""What defines a study, in checked and in plain form."""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lazygp_jax.core import goal as goals
from lazygp_jax.core.goal import SIGNS, Goal
from lazygp_jax.search import conflicts, options
from lazygp_jax.search.options import CUSTOM, FREE, storable
from lazygp_jax.search.problem import Earlier, Problem
from lazygp_jax.space import baseline, expressions, nesting
from lazygp_jax.space.encoding import Params, Space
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
    identity,
)
from lazygp_jax.storage.settings import earlier_studies as studies

KEYS = (
    "format",
    "direction",
    "seed",
    "space",
    "constraints",
    "thresholds",
    "preset",
    "options",
    "prior",
    "earlier_studies",
    "program",
)
_TYPES: dict[str, Any] = {
    "around": Around,
    "near_one": NearOne,
    "float": Float,
    "int": Int,
    "categorical": Categorical,
    "scale": Scale,
    "ordinal": Ordinal,
}
_ARGUMENTS = {
    "around": "value, and maybe factor, limits, low, high, when,",
    "near_one": "low, high, and maybe default, spread, when,",
    "float": "low, high, and maybe log, step, default, spread, when,",
    "int": "low, high, and maybe log, step, default, spread, when,",
    "categorical": "choices, and maybe default, when,",
    "scale": "sizes, target, and maybe",
    "ordinal": "choices, and maybe default, when,",
}
_OF_THE_PAST = ("earlier", "former")  # in a parameter's line, besides its arguments
_SHAPES = {"space": dict, "options": dict, "prior": list, "program": dict, "preset": str}
_INFINITY = "inf"  # which JSON lacks


@dataclass(frozen=True)
class Settings:
    space: Space
    goal: Goal
    seed: int
    preset: str = "default"
    chosen: dict[str, Any] = field(default_factory=dict)  # options on top of the preset
    prior: list[Params] = field(default_factory=list)
    program: dict[str, Any] | None = None  # what the command line runs; runners/ reads it
    constraints: tuple[str, ...] = ()
    earlier: Params = field(default_factory=dict)  # for trials from before a parameter was added
    earlier_studies: tuple[studies.Stored, ...] = ()  # `prior` has their best params too

    @property
    def direction(self) -> Any:
        """As it was given: "minimize", "maximize", or a dict of them."""
        words = {sign: word for word, sign in SIGNS.items()}
        ways = [words[sign] for sign in self.goal.signs]
        if not self.goal.is_named:
            return ways[0]
        return dict(zip(self.goal.objectives, ways, strict=True))

    @property
    def sign(self) -> int:
        """sign * value is minimised. With several objectives, it is the first one's."""
        return self.goal.signs[0]

    @functools.cached_property
    def options(self) -> options.Options:
        return options.resolve(self.preset, **self.chosen)

    @property
    def problem(self) -> Problem:
        goal = self.goal
        earlier = self._transferred
        prior = [p for p in self.prior if not any(p in study.params for study in earlier)]
        return Problem(
            self.space,
            len(goal.objectives),
            len(goal.constraints),
            goal.threshold_losses(),
            prior,
            earlier,
        )

    @functools.cached_property
    def _transferred(self) -> list[Earlier]:
        """None if the prior is to be AccSMBO's density, which takes only their best params."""
        form = self.preset, self.options.prior_decay, self.options.prior_bandwidth
        is_used = form == ("default", "slow", "wide") and self.goal.is_single
        return studies.seen_from(self.space, self.earlier_studies if is_used else ())

    @property
    def parts(self) -> dict[str, Any]:
        """The user's own objects among the options. Storage keeps only that they were given."""
        stored = storable(self.chosen)
        return {k: v for k, v in self.chosen.items() if stored[k] is not v}

    def with_parts(self, parts: Mapping[str, Any]) -> Settings:
        """With the user's objects in the places that were stored for them."""
        placed = {k: v for k, v in parts.items() if storable(self.chosen).get(k) == CUSTOM}
        return dataclasses.replace(self, chosen=self.chosen | placed)

    @property
    def own_choices(self) -> dict[str, Sequence[Any]]:
        """The lists of choices that hold more than plain values, as an enum's members are."""
        lists = {name: getattr(kind, "choices", ()) for name, kind in self.space.items()}
        return {name: choices for name, choices in lists.items() if not all(map(_is_bare, choices))}

    def with_choices(self, own: Mapping[str, Sequence[Any]]) -> Settings:
        """With the user's objects in place of the plain values that were stored for them."""
        space = dict(self.space)
        for name, objects in own.items():
            kind = space.get(name)
            if isinstance(kind, Categorical | Ordinal):
                members = {identity(choice): choice for choice in objects}
                choices = [members.get(identity(choice), choice) for choice in kind.choices]
                space[name] = dataclasses.replace(kind, choices=tuple(choices))
        return self.changed(space=space) if own else self

    def adapt(self, params: Mapping[str, Any], *, partial: bool = False) -> Params:
        """Params from any time in the study's life, as the present space sees them."""
        known = {name: value for name, value in params.items() if name in self.space}
        known = known if partial else self.earlier | known
        return self.space.accept(known, outside=True, partial=partial)

    def changed(self, **changes: Any) -> Settings:
        """With other arguments of `checked`."""
        kept = ("space", "direction", "seed", "preset", "chosen", "prior", "program", "constraints")
        arguments: dict[str, Any] = {name: getattr(self, name) for name in kept} | {
            "thresholds": self.goal.thresholds,
            "earlier": self.earlier,
            "earlier_studies": self.earlier_studies,
            "former": self.space.remembered(),
        }
        return checked(**arguments | changes)

    def _spec(self, name: str) -> dict[str, Any]:
        spec = describe(self.space[name])
        if name in self.earlier:
            spec["earlier"] = self.earlier[name]
        if name in self.space.former:
            spec["former"] = self.space.former[name]
        return spec

    def plain(self) -> dict[str, Any]:
        """All that the search depends on, as JSON values."""
        plain: dict[str, Any] = {
            "direction": self.direction,
            "seed": self.seed,
            "space": {name: self._spec(name) for name in self.space},
        }
        if self.constraints:
            plain["constraints"] = list(self.constraints)
        if self.goal.thresholds:
            plain["thresholds"] = dict(self.goal.thresholds)
        plain["preset"] = self.preset
        plain["options"] = {
            name: _INFINITY if value == math.inf else value
            for name, value in storable(self.chosen).items()
        }
        plain["prior"] = self.prior
        if self.earlier_studies:
            plain["earlier_studies"] = list(self.earlier_studies)
        return bare(plain)


def bare(value: Any) -> Any:
    """Without subclasses such as StrEnum, which YAML cannot write."""
    if isinstance(value, dict):
        return {bare(key): bare(item) for key, item in value.items()}
    if isinstance(value, list):
        return [bare(item) for item in value]
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        return value
    if isinstance(value, str):
        return str.__str__(value)
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def _is_bare(value: Any) -> bool:
    return type(value) is type(bare(value))


def checked(
    space: Mapping[str, Any],
    direction: Any,
    seed: Any = None,
    preset: Any = None,
    chosen: Mapping[str, Any] | None = None,
    prior: Iterable[Any] = (),
    program: dict[str, Any] | None = None,
    *,
    constraints: Any = (),
    thresholds: Any = None,
    earlier: Any = None,
    former: Mapping[str, Any] | None = None,
    earlier_studies: Any = (),
) -> Settings:
    """Settings from a user's values. A seed of None is drawn."""
    preset = "default" if preset is None else preset
    chosen = chosen or {}
    kinds = Space(space, (), former)
    parsed = _parsed(constraints, kinds)
    known = [each for each in parsed if each.names <= kinds.keys()]
    learned = [each for each in parsed if each not in known]  # these name a metric
    goal = goals.checked(direction, kinds, learned, thresholds)
    resolved = options.resolve(preset, **chosen)
    space = Space(kinds, known, compared=resolved.compared)
    baseline.check(space)
    nesting.check(list(space) if resolved.nested else [])
    conflicts.refuse(resolved, Problem(space, len(goal.objectives), len(goal.constraints)))
    return Settings(
        space=space,
        goal=goal,
        seed=options.checked_seed(seed),
        preset=preset,
        chosen={name: getattr(resolved, name) for name in chosen},
        prior=_checked_prior(space, prior),
        program=program,
        constraints=tuple(each.text for each in parsed),
        earlier=_checked_earlier(space, {} if earlier is None else earlier),
        earlier_studies=studies.checked(earlier_studies),
    )


def _parsed(constraints: Any, space: Space) -> list[expressions.Expression]:
    if isinstance(constraints, str):
        constraints = [constraints]
    if not isinstance(constraints, list | tuple | None):
        raise ValueError(
            f"constraints must be a list of texts like 'latency <= 20', not {constraints!r:.200}."
        )
    by_text = {each.text: each for each in map(expressions.parse, constraints or ())}
    parsed = list(by_text.values())
    choices = {
        n: kind.choices for n, kind in space.items() if isinstance(kind, Categorical | Ordinal)
    }
    for each in parsed:
        each.check_choices(choices)
    return parsed


def _checked_prior(space: Space, prior: Iterable[Any]) -> list[Params]:
    accepted = []
    for index, params in enumerate(prior):
        try:
            accepted.append(space.accept(params, outside=True, partial=True))
        except ValueError as error:
            raise ValueError(f"Entry {index} of the prior: {error}") from None
    return [params for params in accepted if params]


def _checked_earlier(space: Space, earlier: Any) -> Params:
    if not isinstance(earlier, Mapping):
        raise ValueError(f"earlier must be a dict from new parameters to values, not {earlier!r}.")
    accepted: Params = {}
    for name, value in earlier.items():
        try:
            accepted |= space.accept({name: value}, outside=True, partial=True)
        except ValueError as error:
            raise ValueError(f"The earlier value is unusable. {error}") from None
    return accepted


def describe(kind: Parameter) -> dict[str, Any]:
    name = next(name for name, known in _TYPES.items() if isinstance(kind, known))
    if isinstance(kind, Scale):
        spec: dict[str, Any] = {"sizes": list(kind.sizes), "target": kind.target}
    elif isinstance(kind, Categorical | Ordinal):
        spec = {"choices": list(kind.choices)}
        if kind.default is not NO_DEFAULT:
            spec["default"] = kind.default
    elif isinstance(kind, Around):
        spec = {"value": kind.value, "factor": kind.factor}
        if kind.limits:
            spec["limits"] = [None if end == math.inf else end for end in kind.limits]
        first = Around(kind.value, kind.factor, kind.limits)
        if (kind.low, kind.high) != (first.low, first.high):
            spec |= {"low": kind.low, "high": kind.high}
    else:
        fields = [f for f in dataclasses.fields(kind) if f.name != "when"]
        spec = {f.name: getattr(kind, f.name) for f in fields if getattr(kind, f.name) != f.default}
    if kind.when:
        spec["when"] = {parent: list(values) for parent, values in kind.when.items()}
    return {"type": name} | spec


def parameter(name: str, spec: Any) -> Parameter:
    """The reverse of `describe`."""
    if not isinstance(spec, dict) or str(spec.get("type")) not in _TYPES:
        raise ValueError(f"Parameter {name!r} needs a type, one of {list(_TYPES)}; it is {spec!r}.")
    kind = _TYPES[spec["type"]]
    fields = {k: v for k, v in spec.items() if k not in ("type", *_OF_THE_PAST)}
    try:
        return kind(**fields)
    except TypeError:
        wanted = _ARGUMENTS[spec["type"]]
        raise ValueError(
            f"Parameter {name!r} takes {wanted} earlier; it has {list(fields)}."
        ) from None


def from_plain(plain: Mapping[str, Any], before: Settings | None = None) -> Settings:
    """The reverse of `Settings.plain`. Conditions may name the values that they did `before`."""
    for key in ("space", "direction", "seed"):
        if plain.get(key) is None:
            raise ValueError(f"{key!r} is missing; add it.")
    for key, shape in _SHAPES.items():
        if not isinstance(plain.get(key), shape | None):
            raise ValueError(f"{key!r} must be a {shape.__name__}, not {plain[key]!r}.")
    specs = plain["space"]
    space = {name: parameter(name, spec) for name, spec in specs.items()}
    earlier = {name: spec["earlier"] for name, spec in specs.items() if "earlier" in spec}
    former = {name: spec["former"] for name, spec in specs.items() if "former" in spec}
    for name, choices in former.items():
        problem = Categorical(choices).problem()
        if problem:
            raise ValueError(f"Parameter {name!r}, under former: {problem}.")
    if before:
        former |= before.space.remembered()
    chosen = {
        str(name): math.inf if value == _INFINITY else value
        for name, value in (plain.get("options") or {}).items()
    }
    return checked(
        space,
        plain["direction"],
        plain["seed"],
        plain.get("preset"),
        chosen,
        plain.get("prior") or (),
        plain.get("program"),
        constraints=plain.get("constraints"),
        thresholds=plain.get("thresholds"),
        earlier=earlier,
        earlier_studies=plain.get("earlier_studies") or (),
        former=former,
    )


def max_steps_in(plain: Mapping[str, Any]) -> int | None:
    return plain.get("options", {}).get("max_steps")


def kernel_settings(plain: Mapping[str, Any]) -> Any:
    """What a fit does not outlast. It does outlast a change of range or of device."""
    chosen = {k: v for k, v in plain.get("options", {}).items() if k not in FREE}
    scales = {name: (spec["type"], spec.get("log")) for name, spec in plain["space"].items()}
    objectives = list(plain["direction"]) if isinstance(plain["direction"], dict) else []
    return plain.get("preset"), chosen, scales, objectives[1:], plain.get("constraints")
