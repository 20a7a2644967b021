"""A study as it stands, or as it stood when one of its trials was chosen."""

from __future__ import annotations

import copy
import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from lazygp_jax.core import effort, ranking
from lazygp_jax.core.state import CUT_SHORT, OPEN, State
from lazygp_jax.core.trial import Recommendation, Trial
from lazygp_jax.search import outliers
from lazygp_jax.search.problem import opening_size
from lazygp_jax.space.parameters import identity
from lazygp_jax.study.analysis import answer, scaling, snapshot
from lazygp_jax.study.study import Study
from lazygp_jax.study.watcher import Watcher

_HEADROOM = 1.2  # an axis goes a little beyond the last result that is no outlier


class NoModel(ValueError):
    """Says why there is no model to show."""


class Follower:
    """One copy of a study's record and model, which takes in only the events that are new.

    Each call moves the same copy on, so only one thread at a time may use it.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._copy: snapshot.Snapshot | None = None
        self.replayed: dict[tuple, Any] = {}  # predictions of the past, which does not change

    def copy(self) -> snapshot.Snapshot:
        self._copy = self._study.snapshot(reuse=self._copy)
        return self._copy


class View:
    """The trials, seen through one metric. The study can go on, and looking changes nothing.

    Attributes:
        complete: the trials that have a result for the metric, whose values are in `values`. With
            result="best", stopped trials are among them.
        silent: the ids of the running trials whose tuning process has died.
        sign: sign * value is minimised. It is 1 for a metric that is not an objective.
    """

    def __init__(
        self, study: Study, at: int | None = None, follower: Follower | None = None
    ) -> None:
        self._follower = follower or Follower(study)
        self._watcher = Watcher(study) if at is None else None
        self.silent = set(self._watcher.silent() if self._watcher else ())
        self.replayed = self._follower.replayed
        self._shared: dict[Any, Any] = {}  # between the views of all metrics
        if at is None:  # a copy replays every event, so it waits until a model is needed
            self.chosen = None
            self.settings = study.settings
            self.front = study.front
            # Only a trial that has yet to end can change.
            self.trials = [copy.copy(t) if t.state in OPEN else t for t in study.trials]
        else:
            past = self._shared["copy"] = study.snapshot(at)
            self.chosen = past.chosen
            self.settings = past.settings
            self.front = past.record.front()
            self.trials = list(past.record.trials.values())
        source = study if at is None else self.copy
        self.forecast = source.forecast
        self.notices = source.notices
        self.early_agreement = source.early_agreement
        self.space = self.settings.space
        self.goal = self.settings.goal
        self.best = ranking.best(self.front, self.settings.sign) if self.goal.is_single else None
        self.time = self.chosen.created_at if self.chosen else time.time()
        self._look_at(self.goal.objectives[0])

    def _look_at(self, metric: str) -> None:
        signs = dict(zip(self.goal.objectives, self.goal.signs, strict=True))
        self.metric = metric
        self.sign = signs.get(metric, 1)
        self.is_objective = metric in signs
        complete = [t for t in self.trials if t.state == State.COMPLETE or t.value is not None]
        values = self.values_of(complete)
        known = np.isfinite(values)
        self.complete = [trial for trial, keep in zip(complete, known, strict=True) if keep]
        self.values = values[known]
        self.memo: dict[Any, Any] = {}  # what several plots share
        self._shared["metric", metric] = self

    def of(self, metric: str | None) -> View:
        """The same moment, seen through another metric."""
        if metric is None:
            return self
        if not isinstance(metric, str) or metric not in self.metrics:
            raise ValueError(f"There is no metric {metric!r}; the study has {self.metrics}.")
        if ("metric", metric) not in self._shared:
            copy.copy(self)._look_at(metric)
        return self._shared["metric", metric]

    @property
    def copy(self) -> snapshot.Snapshot:
        """The study's record and model, for our use alone."""
        if "copy" not in self._shared:
            self._shared["copy"] = self._follower.copy()
        return self._shared["copy"]

    @property
    def answer(self) -> Recommendation | None:
        """What the study recommends. `best` is its best single result."""
        if "answer" not in self._shared:
            found = self._watcher.answer() if self._watcher else answer.of(self.copy.record)
            self._shared["answer"] = found
        return self._shared["answer"]

    @functools.cached_property
    def metrics(self) -> list[str]:
        """The objectives, the metrics that constraints name, and then all others."""
        reported = (name for trial in self.trials for name in trial.metrics)
        return list(dict.fromkeys([*self.goal.objectives, *self.goal.limited, *reported]))

    def status(self, trial: Trial) -> str:
        """Its state, as the dashboard's table names it."""
        if trial.feasible is False:
            return "infeasible"
        return "silent" if trial.id in self.silent else trial.state

    def by_context(self) -> dict[str, list[Trial]]:
        """The complete trials by their sizes and method, within which results are comparable."""
        space = self.space
        names = list(space.context_names)
        groups: dict[str, list[Trial]] = {}
        for trial in self.complete:
            own = {name: value for name, value in trial.flat_params.items() if name in names}
            groups.setdefault(scaling.spelt(own), []).append(trial)
        columns = [list(space).index(name) for name in names]

        def place(context: str) -> list[float]:
            return space.encode([groups[context][0].flat_params])[0, columns].tolist()

        return {context: groups[context] for context in sorted(groups, key=place)}

    def values_of(self, trials: Sequence[Trial]) -> np.ndarray:
        if self.goal.is_single and self.is_objective:
            return np.array([trial.value for trial in trials], float)
        return np.array([trial.metrics.get(self.metric, math.nan) for trial in trials], float)

    @property
    def ranked(self) -> list[Trial]:
        """The complete trials from the best, and then the infeasible ones by how far they miss."""
        if not self.is_objective:
            return self.of(self.goal.objectives[0]).ranked
        if "ranked" not in self.memo:
            trials = ranking.as_they_came(self.complete)
            violations = np.array([self._violation(trial) for trial in trials])
            order = ranking.order(self.sign * self.values_of(trials), violations)
            self.memo["ranked"] = [trials[i] for i in order]
        return self.memo["ranked"]

    def _violation(self, trial: Trial) -> float:
        """Infinite if a metric is unknown, or the params themselves break a constraint."""
        if trial.feasible:
            return 0.0
        own = {} if trial.value is None else self.goal.named(trial.value)
        margins = self.goal.margins(trial.flat_params, own | trial.metrics)
        [missed_by] = ranking.violation(np.array([margins]))
        return missed_by if missed_by > 0 else math.inf

    @property
    def evidence(self) -> list[Trial]:
        """What the model of this metric has learnt from: `ranked`, and then runs cut short."""
        short = self.trials if self.is_objective else []
        stopped = [t for t in short if t.state in CUT_SHORT and t.step and t.value is None]
        return self.ranked + sorted(stopped, key=lambda trial: -(trial.step or 0))

    def having(self, names: Sequence[str], trials: Sequence[Trial]) -> list[Trial]:
        """The trials in which these parameters were active, and not at a choice that is gone."""
        for name in names:
            if self.space[name].when:
                trials = [trial for trial in trials if name in trial.flat_params]
            choices = getattr(self.space[name], "choices", ())
            if name in self.space.former and choices:
                present = set(map(identity, choices))
                trials = [trial for trial in trials if identity(trial.flat_params[name]) in present]
        return list(trials)

    @property
    def worst_shown(self) -> float:
        """The loss at which a linear axis stops, so that diverged trials do not flatten it."""
        if "worst_shown" not in self.memo:
            losses = self.sign * self.values
            found = outliers.find(losses - losses.min(), opening_size(self.space))
            reach = _HEADROOM * found.edge if found else np.inf
            self.memo["worst_shown"] = float(losses.min() + reach)
        return self.memo["worst_shown"]

    @property
    def steps_saved(self) -> int:
        return effort.steps_saved(self.trials, self.settings.options.max_steps)

    @property
    def steps_run(self) -> int:
        full = self.settings.options.max_steps or 0
        return sum(effort.steps_run(trial, full) for trial in self.trials)
