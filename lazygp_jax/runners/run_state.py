"""What one call of the objective knows of itself, beyond what `lgp.current` shows."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping
from pathlib import Path

from lazygp_jax.core import outcome, ranking
from lazygp_jax.core.goal import Goal
from lazygp_jax.core.steps import Step
from lazygp_jax.space.encoding import Params


@dataclasses.dataclass
class Fold:
    """It holds the reports that are made within it. The last of them is its score."""

    folder: str
    step: int = 0
    score: outcome.Value | None = None

    def keep(self, given: Step) -> None:
        self.step = given.step or self.step + 1
        self.score = given.value


@dataclasses.dataclass
class RunState:
    goal: Goal | None = None
    params: Params = dataclasses.field(default_factory=dict)
    result: str = "last"  # the study's setting
    is_resumable: bool = True
    is_follower: bool = False  # of several processes that train one model, it is not the first
    was_told_to_end: bool = False
    fold: Fold | None = None
    fits: collections.Counter[Path] = dataclasses.field(default_factory=collections.Counter)
    interruption: BaseException | None = None  # one that a framework turns into a plain exit

    def standing(self, metrics: Mapping[str, float]) -> tuple[bool, float] | None:
        """Least for the best step. None if no step but the last can become the result."""
        goal = self.goal
        if goal is None or self.result == "last" or not goal.is_single:
            return None
        [loss] = goal.losses(metrics)
        return ranking.key(loss, ranking.is_feasible(goal.margins(self.params, metrics)))
