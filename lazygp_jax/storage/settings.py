"""What defines a study, in checked and in plain form, and which changes its history survives."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lazygp_jax.search import options
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter, identity

KEYS = ("format", "direction", "seed", "space", "preset", "options", "prior", "program")
SIGNS = {"minimize": 1, "maximize": -1}
_TYPES: dict[str, Any] = {
    "float": Float,
    "int": Int,
    "categorical": Categorical,
    "ordinal": Ordinal,
}


CUSTOM = "custom"


def storable(chosen: Mapping[str, Any]) -> dict[str, Any]:
    is_plain = str | int | float | None
    return {k: v if isinstance(v, is_plain) else CUSTOM for k, v in chosen.items()}


@dataclass(frozen=True)
class Settings:
    space: Space
    direction: str
    seed: int
    preset: str = "default"
    chosen: dict[str, Any] = field(default_factory=dict)  # options on top of the preset
    prior: list[Params] = field(default_factory=list)
    program: dict[str, Any] | None = None  # what the command line runs; runners/ reads it

    @property
    def sign(self) -> int:
        """sign * value is minimised."""
        return SIGNS[self.direction]

    @property
    def options(self) -> options.Options:
        return options.resolve(self.preset, **self.chosen)

    @property
    def parts(self) -> dict[str, Any]:
        """The user's own objects among the options. Storage keeps only that they were given."""
        stored = storable(self.chosen)
        return {k: v for k, v in self.chosen.items() if stored[k] is not v}

    def with_parts(self, parts: Mapping[str, Any]) -> Settings:
        """With the user's objects in the places that were stored for them."""
        placed = {k: v for k, v in parts.items() if self.chosen.get(k) == CUSTOM}
        return dataclasses.replace(self, chosen=self.chosen | placed)

    def plain(self) -> dict[str, Any]:
        """All that the search depends on, as JSON values."""
        chosen = storable(self.chosen)
        return {
            "direction": self.direction,
            "seed": self.seed,
            "space": {name: describe(kind) for name, kind in self.space.items()},
            "preset": self.preset,
            "options": {k: "inf" if v == math.inf else v for k, v in chosen.items()},
            "prior": self.prior,
        }


def checked(
    space: Mapping[str, Any],
    direction: Any,
    seed: Any = None,
    preset: Any = None,
    chosen: Mapping[str, Any] | None = None,
    prior: Iterable[Any] = (),
    program: dict[str, Any] | None = None,
) -> Settings:
    """Settings from a user's values. A seed of None is drawn."""
    if not isinstance(direction, str) or direction not in SIGNS:
        raise ValueError(f"direction must be 'minimize' or 'maximize', not {direction!r}.")
    space, preset, chosen = Space(space), "default" if preset is None else preset, chosen or {}
    resolved = options.resolve(preset, **chosen)
    return Settings(
        space,
        direction,
        options.checked_seed(seed),
        preset,
        {name: getattr(resolved, name) for name in chosen},
        _checked_prior(space, prior),
        program,
    )


def _checked_prior(space: Space, prior: Iterable[Any]) -> list[Params]:
    accepted = []
    for index, params in enumerate(prior):
        try:
            accepted.append(space.accept(params, outside=True, partial=True))
        except ValueError as error:
            raise ValueError(f"Entry {index} of the prior: {error}") from None
    return [params for params in accepted if params]


def describe(kind: Parameter) -> dict[str, Any]:
    name = next(name for name, known in _TYPES.items() if isinstance(kind, known))
    if isinstance(kind, Categorical | Ordinal):
        return {"type": name, "choices": list(kind.choices)}
    fields = dataclasses.fields(kind)
    return {"type": name} | {
        f.name: getattr(kind, f.name) for f in fields if getattr(kind, f.name) != f.default
    }


def _parameter(name: str, spec: Any) -> Parameter:
    if not isinstance(spec, dict) or str(spec.get("type")) not in _TYPES:
        raise ValueError(f"Parameter {name!r} needs a type, one of {list(_TYPES)}; it is {spec!r}.")
    kind, fields = _TYPES[spec["type"]], {k: v for k, v in spec.items() if k != "type"}
    try:
        return kind(**fields)
    except TypeError:
        wanted = "choices" if kind in (Categorical, Ordinal) else "low, high, and maybe log, step"
        raise ValueError(f"Parameter {name!r} takes {wanted}; it has {list(fields)}.") from None


def from_plain(plain: Mapping[str, Any]) -> Settings:
    """The reverse of `Settings.plain`."""
    for key in ("space", "direction", "seed"):
        if plain.get(key) is None:
            raise ValueError(f"{key!r} is missing; add it.")
    shapes = {"space": dict, "options": dict, "prior": list, "program": dict, "preset": str}
    for key, shape in shapes.items():
        if not isinstance(plain.get(key), shape | None):
            raise ValueError(f"{key!r} must be a {shape.__name__}, not {plain[key]!r}.")
    return checked(
        {name: _parameter(name, spec) for name, spec in plain["space"].items()},
        plain["direction"],
        plain["seed"],
        plain.get("preset"),
        {str(k): math.inf if v == "inf" else v for k, v in (plain.get("options") or {}).items()},
        plain.get("prior") or (),
        plain.get("program"),
    )


def _identities(choices: Sequence[Any]) -> list[tuple]:
    return [identity(choice) for choice in choices]


def _broken_by(old: Parameter, new: Parameter) -> str | None:
    was, now = describe(old), describe(new)
    if "choices" in was and "choices" in now:
        before, after = _identities(was["choices"]), _identities(now["choices"])
        if gone := [choice[1] for choice in before if choice not in after]:
            return f"has lost the choice {gone[0]!r}"
        if was["type"] == now["type"] == "ordinal" and before != [c for c in after if c in before]:
            return f"was in the order {was['choices']}"
        # A list of numbers that gains a word stops being ordered.
        if was["type"] == "ordinal" and len(after) > len(before):
            return None
    for key in ("type", "log", "step"):
        if was.get(key) != now.get(key):
            return f"was {was} and is now {now}"
    return None


def mismatch(old: Settings, new: Settings) -> str | None:
    """Why trials made under `old` cannot go on under `new`, if they cannot."""
    if old.direction != new.direction:
        return f"the direction was {old.direction!r} and is now {new.direction!r}"
    if old.seed != new.seed:
        return f"the seed was {old.seed} and is now {new.seed}"
    for name, kind in old.space.items():
        if name not in new.space:
            return f"parameter {name!r} is missing"
        if problem := _broken_by(kind, new.space[name]):
            return f"parameter {name!r} {problem}"
    if added := [name for name in new.space if name not in old.space]:
        return f"parameter {added[0]!r} is new, and the earlier trials have no value for it"
    return None


def resumed(stored: Settings, given: Settings, omitted: set[str]) -> Settings:
    """The stored settings with the given space, device and prior, or a ValueError.

    `omitted` names those of seed, preset and prior that the caller left out.
    """
    given = dataclasses.replace(given, **{name: getattr(stored, name) for name in omitted})
    if problem := mismatch(stored, given):
        raise ValueError(
            f"{problem}. A range can change and a choice can be added; for anything else use a "
            "new directory, with prior=[Study.load(old_directory)] to keep what was learnt."
        )
    was = {"preset": stored.preset} | vars(stored.options)
    for name, value in ({"preset": given.preset} | storable(given.chosen)).items():
        if name != "device" and value != was[name]:
            raise ValueError(
                f"its {name} is {was[name]!r}, not {value!r}. Leave {name} out, or, to change it "
                "from now on, edit settings.yaml there."
            )
    space = {name: _unless_reordered(old, given.space[name]) for name, old in stored.space.items()}
    device = {k: v for k, v in given.chosen.items() if k == "device" and v != was[k]}
    return dataclasses.replace(
        stored, space=Space(space), chosen=stored.chosen | device, prior=given.prior
    )


def _unless_reordered(old: Parameter, new: Parameter) -> Parameter:
    """Categories listed in another order are the same space, and must give the same trials."""
    return old if isinstance(old, Categorical) and old.count == new.count else new
