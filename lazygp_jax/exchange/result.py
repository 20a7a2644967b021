"""The form that every source of trials is read into."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from lazygp_jax.space.encoding import Params


@dataclass
class Result:
    """A finished trial from elsewhere, not yet checked against the space."""

    where: str  # such as "line 7", for messages
    params: Params
    value: Any = None  # None if it failed
    grad: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    started: float | None = None
    finished: float | None = None
    run_time: float | None = None
    comment: str | None = None


@dataclass
class Source:
    results: list[Result] = field(default_factory=list)
    unfinished: int = 0  # running, lost or pruned trials, which are left out
    direction: str | None = None
    ignored: list[str] = field(default_factory=list)  # columns
