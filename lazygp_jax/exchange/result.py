"""The form that every source of trials is read into."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import is_finite_number


@dataclass
class ForeignTrial:
    """A finished trial from elsewhere, not yet checked against the space."""

    where: str  # such as "line 7", for messages
    params: Params
    state: str = "complete"  # or "failed" or "stopped"
    value: Any = None
    metrics: dict[str, float] = field(default_factory=dict)
    curve: list[tuple[int, float]] = field(default_factory=list)
    grad: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    started: float | None = None
    finished: float | None = None
    run_time: float | None = None
    comment: str | None = None
    total: Any = None  # a fact about the curve
    cost: Any = None


@dataclass
class Source:
    results: list[ForeignTrial] = field(default_factory=list)
    unfinished: int = 0  # trials with no final result, which are left out
    direction: Any = None
    ignored: list[str] = field(default_factory=list)  # columns
    used: list[str] = field(default_factory=list)  # the columns of the objectives
    remark: str = ""  # what the user should know of how it was read


def active_only(space: Space, params: Params) -> tuple[Params, list[str]]:
    """Without the inactive parameters, which trackers log too; and the active ones it lacks."""
    inactive = space.tree.ruled_out(params)
    lacking = [name for name in space.tree.order if name not in params and name not in inactive]
    return space.active(params), lacking


def checked_curve(pairs: Any) -> list[tuple[int, float]]:
    if not isinstance(pairs, list):
        raise ValueError(f"a curve is a list of [step, value] pairs, not {pairs!r:.60}.")
    curve: list[tuple[int, float]] = []
    for pair in pairs:
        is_pair = isinstance(pair, list | tuple) and len(pair) == 2
        if not (is_pair and all(map(is_finite_number, pair)) and pair[0] == int(pair[0])):
            raise ValueError(f"{pair!r:.60} in the curve is not a whole step and a finite value.")
        if pair[0] <= (curve[-1][0] if curve else 0):
            raise ValueError(f"a curve's steps must rise from 1, and step {pair[0]} does not.")
        curve.append((int(pair[0]), float(pair[1])))
    return curve
