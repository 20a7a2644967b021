"""A study's totals, kept up to date from only the trials that change."""

from __future__ import annotations

import collections
import copy
import itertools
import secrets
from collections.abc import Iterable

from lazygp_jax.core import effort
from lazygp_jax.core.state import CUT_SHORT, OPEN, State
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage.settings import Settings

_MOST_METRICS = 40  # columns


class Tally:
    """It also notes when each trial changed, so that a page is sent only what it lacks."""

    def __init__(self, settings: Settings, trials: Iterable[Trial]) -> None:
        self.settings, goal = settings, settings.goal
        self.trials: dict[int, Trial] = {}
        self.running: set[int] = set()
        self.lengths: set[int] = set()
        self.metrics = list(dict.fromkeys([*goal.objectives, *goal.limited]))
        self.sums: dict[str, float] = collections.defaultdict(int)
        self._parts: dict[int, tuple[int, dict[str, float]]] = {}  # the latest to change is last
        self._series, self._clock = secrets.token_hex(4), 0
        self.update(trials)

    def _part(self, trial: Trial) -> dict[str, float]:
        full, cost = self.settings.options.max_steps, effort.reported_cost(trial)
        part: dict[str, float] = {trial.state: 1, "seconds": effort.seconds(trial) or 0}
        part["steps"] = effort.steps_run(trial, full or 0)
        if trial.feasible is False:
            part["infeasible"] = 1
        if (trial.step or 0) > 1 or trial.state in CUT_SHORT:  # a result alone may be step 1
            part["curves"] = 1
        if trial.state != State.COMPLETE:
            part["saved"] = effort.steps_saved([trial], full)
        return part if cost is None else part | {"cost": cost}

    def update(self, trials: Iterable[Trial]) -> None:
        self._clock += 1
        for trial in trials:
            self.trials[trial.id] = copy.copy(trial) if trial.state in OPEN else trial
            for name, amount in self._parts.pop(trial.id, (0, {}))[1].items():
                self.sums[name] -= amount
            self._parts[trial.id] = self._clock, (part := self._part(trial))
            for name, amount in part.items():
                self.sums[name] += amount
            (self.running.add if trial.state == State.RUNNING else self.running.discard)(trial.id)
            if trial.total:
                self.lengths.add(trial.total)
            for name in trial.metrics:
                if name not in self.metrics and len(self.metrics) < _MOST_METRICS:
                    self.metrics.append(name)
                    self._series = secrets.token_hex(4)  # every row gains a column

    @property
    def cursor(self) -> str:
        return f"{self._series}-{self._clock}"

    def since(self, cursor: str) -> list[Trial] | None:
        """Those that run or have changed, or None if the cursor is of no use."""
        series, _, clock = cursor.partition("-")
        if not (series == self._series and clock.isdecimal() and len(clock) < 19):
            return None
        changed = itertools.takewhile(
            lambda i: self._parts[i][0] > int(clock), reversed(self._parts)
        )
        return [self.trials[i] for i in sorted(self.running.union(changed))]
