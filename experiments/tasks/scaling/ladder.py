"""The sizes at which a task may be run, and the one that it is tuned for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import lazygp_jax as lgp

Params = Mapping[str, Any]
Size = dict[str, Any]  # such as {"width": 64}, or {"N": 215, "D": 4}


class Ladder(NamedTuple):
    small: tuple[Size, ...]  # the cheapest first
    target: Size

    @classmethod
    def of(cls, **values: tuple[float, ...]) -> Ladder:
        """From each name's values, which rise together. The last are the target's."""
        sizes = [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
        return cls(tuple(sizes[:-1]), sizes[-1])

    @property
    def sizes(self) -> tuple[Size, ...]:
        return (*self.small, self.target)

    def size_of(self, params: Params) -> Size:
        size = {name: params[name] for name in self.target}
        if size not in self.sizes:
            raise ValueError(f"{size} is not on this ladder. Choose from {self.sizes}.")
        return self.sizes[self.sizes.index(size)]

    def scales(self) -> dict[str, Any]:
        """What a study's space needs, besides the hyperparameters."""
        return {
            name: lgp.Scale(sorted({size[name] for size in self.small}), target=target)
            for name, target in self.target.items()
        }

    def constraints(self) -> list[str] | None:
        """Several scales may take only the values that are listed together."""
        if len(self.target) == 1:
            return None
        listed = (" and ".join(f"{k} == {v}" for k, v in size.items()) for size in self.small)
        # An equality may name only a value that can be run, and the target is not one.
        beyond = " and ".join(f"{k} >= {v}" for k, v in self.target.items())
        return [" or ".join(f"({each})" for each in (*listed, beyond))]


def log(low: float, high: float) -> lgp.Float:
    return lgp.Float(low, high, log=True)
