"""What an answer has gained over the defaults. More is better, whichever the study's direction."""

from __future__ import annotations

from typing import Any, NamedTuple


class Change(NamedTuple):
    """One parameter's, and what would be lost if it alone went back, with a 95% interval."""

    default: Any
    value: Any
    median: float
    lower: float
    upper: float

    @property
    def matters(self) -> bool:
        return self.lower > 0


class Gain(NamedTuple):
    """In the objective's units, with a 95% interval."""

    median: float
    lower: float
    upper: float
    changes: dict[str, Change]  # by their flat names, the largest first
