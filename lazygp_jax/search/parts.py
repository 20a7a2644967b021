"""A method is a list of named parts, which can be taken apart and put together again."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, repr=False)
class Part:
    """One piece of a search.

    Attributes:
        settings: what it sets in the study.
        otherwise: the settings of a method that lacks it.
        is_needed: no search can do without it, though another part may replace it.
        proposer: makes its proposer from a study's `Setup`, or None if that has no use for it.
        link: the same for its link of the criterion, from a `LinkSetup`.
        margin: gives the least improvement that counts, from the scheduler and the history.
    """

    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    otherwise: Mapping[str, Any] = field(default_factory=dict)
    is_needed: bool = False
    proposer: Callable[..., Any] | None = None
    link: Callable[..., Any] | None = None
    margin: Callable[..., float] | None = None

    @property
    def code(self) -> tuple:
        return self.name, self.proposer, self.link, self.margin

    @property
    def has_code(self) -> bool:
        return bool(self.proposer or self.link or self.margin)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"{self.name}({settings})"


@dataclass(frozen=True, repr=False)
class Method:
    """Parts in order. Proposers are asked in this order, and each link wraps those before it.

    Hand one to `Study(..., preset=method)`.

    Attributes:
        base: the name of the preset that it was made from.
    """

    parts: tuple[Part, ...]
    base: str = "default"

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", tuple(self.parts))
        for part in self.parts:
            if not isinstance(part, Part):
                raise ValueError(
                    f"{part!r} is not a part of a method. Make one with a function of "
                    "lazygp_jax.presets, such as presets.halving() or presets.proposer(name, f)."
                )
        for name in self.names:
            if self.names.count(name) > 1:
                raise ValueError(f"The method has a part {name!r} already; use `replacing`.")

    @property
    def names(self) -> list[str]:
        return [part.name for part in self.parts]

    def __iter__(self) -> Iterator[Part]:
        return iter(self.parts)

    def __repr__(self) -> str:
        return "Method(\n" + "".join(f"    {part},\n" for part in self.parts) + ")"

    def _place(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"The method has no part {name!r}; its parts are {self.names}.")
        return self.names.index(name)

    def without(self, *names: str) -> Method:
        for name in names:
            if self.parts[self._place(name)].is_needed:
                raise ValueError(f"No search works without its part {name!r}; replace it instead.")
        kept = tuple(part for part in self.parts if part.name not in names)
        return dataclasses.replace(self, parts=kept)

    def replacing(self, name: str, part: Part) -> Method:
        place = self._place(name)
        return dataclasses.replace(
            self, parts=(*self.parts[:place], part, *self.parts[place + 1 :])
        )

    def inserting(self, part: Part, *, before: str) -> Method:
        place = self._place(before)
        return dataclasses.replace(self, parts=(*self.parts[:place], part, *self.parts[place:]))
