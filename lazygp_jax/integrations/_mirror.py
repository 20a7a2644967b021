"""Follows an Optuna study's trials, and keeps a history and a model in step with them."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import math
from typing import Any

import numpy as np
from optuna import Study
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from lazygp_jax.core.decisions import Start, Stop
from lazygp_jax.core.history import History
from lazygp_jax.core.state import State
from lazygp_jax.integrations._spaces import SeenSpace
from lazygp_jax.search.options import Options
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.proposers import design
from lazygp_jax.search.search import Search
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical
from lazygp_jax.study.control.step_warnings import StepWarnings

# Other workers learn from these where a running trial is, before it has asked for every parameter.
_PROPOSAL, _PROPOSER = "lazygp:proposal", "lazygp:proposer"
_FULL_RUN = "lazygp:audit"
CONSTRAINTS = "constraints"  # Optuna's own attribute
_FEW = 32  # more trials than this are read in one query, and not one by one
_LARGEST_MARGIN = 1e30


def _margins(trial: FrozenTrial) -> dict[str, float]:
    """From `constraints_func`, and from `Trial.set_constraint`."""
    found = {str(i): margin for i, margin in enumerate(trial.system_attrs.get(CONSTRAINTS) or ())}
    for key, margin in trial.system_attrs.items():
        if key.startswith(f"{CONSTRAINTS}:"):
            found[key.partition(":")[2]] = margin
    return {name: min(max(m, -_LARGEST_MARGIN), _LARGEST_MARGIN) for name, m in found.items()}


def _reports(trial: FrozenTrial, after: int = 0) -> list[tuple[int, float]]:
    """With steps that count from 1, whether the objective's count from 0 or from 1."""
    reported = dict(trial.intermediate_values)
    shift = 0 in reported
    return sorted((step + shift, value) for step, value in reported.items() if step + shift > after)


class Mirror:
    def __init__(self, study: Study, options: Options, seed: int) -> None:
        # The storage, and not `study.get_trials`: Hyperband's view of a study hides most trials.
        self._storage, self._study_id = study._storage, study._study_id
        self.options, self._seed, self.seen = options, seed, SeenSpace()
        self._signs = [1 if way == StudyDirection.MINIMIZE else -1 for way in study.directions]
        self._n_seen = 0
        self._unfinished: dict[int, FrozenTrial] = {}
        self._finished: list[FrozenTrial] = []
        self._constraints: dict[str, None] = {}
        self._longest = self._longest_complete = 0  # the last step of any run
        self._tried: collections.Counter[tuple[str, int]] = collections.Counter()  # choices
        self._search: tuple[Search, History] | None = None
        self._max_steps: int | None = None
        self._n_observed = 0
        self._step_warnings = StepWarnings(reports_take_total=False)

    def reflects(self, study: Study) -> bool:
        return study._storage is self._storage and study._study_id == self._study_id

    def _changed(self, number: int) -> list[FrozenTrial]:
        """The trials that were unfinished, then the new ones. `number` is known to exist."""
        storage = self._storage
        if len(self._unfinished) + number - self._n_seen > _FEW:
            trials = storage.get_all_trials(self._study_id, deepcopy=False)
            return [trials[old] for old in self._unfinished] + trials[self._n_seen :]
        ids, new = [trial._trial_id for trial in self._unfinished.values()], self._n_seen
        while True:
            try:
                ids.append(storage.get_trial_id_from_study_id_trial_number(self._study_id, new))
            except KeyError:
                return [storage.get_trial(trial_id) for trial_id in ids]
            new += 1

    def catch_up(self, number: int) -> None:
        changed, self._unfinished = self._changed(number), {}
        for trial in changed:
            self._n_seen = max(self._n_seen, trial.number + 1)
            self.seen.see(trial)
            if not trial.state.is_finished():
                self._unfinished[trial.number] = trial
            elif trial.params or trial.intermediate_values:
                self._finished.append(trial)
                self._constraints |= dict.fromkeys(_margins(trial))
                if trial.intermediate_values:
                    last = _reports(trial)[-1][0]
                    self._longest = max(self._longest, last)
                    if trial.state == TrialState.COMPLETE:
                        self._longest_complete = max(self._longest_complete, last)

    def _params(self, trial: FrozenTrial, space: Space) -> Params:
        """An active parameter that the trial did not use has its proposed value, or a random one.

        Either way it had no effect, and that is what the model then learns about it there.
        """
        proposed = trial.system_attrs.get(_PROPOSAL, {})
        known = {k: v for k, v in proposed.items() if k not in self.seen.varying or 0 <= v <= 1}
        known |= self.seen.params(trial)
        if not space.is_complete(known):
            known = space.nearest(space.at(self._rng(trial).random(len(space)))) | known
        return space.active(known)

    def _rng(self, trial: FrozenTrial) -> np.random.Generator:
        return np.random.default_rng([self._seed, trial.number])

    def _follow(self, trial: FrozenTrial, history: History) -> None:
        """Note where the trial is, and its new reports."""
        if trial.number in history.pending:
            history.withdraw(trial.number)
        history.start(trial.number, self._params(trial, history.space))
        curve = history.curves[trial.number]
        curve.planned, curve.is_full_run = self._max_steps, trial.system_attrs.get(_FULL_RUN, False)
        curve.proposer = trial.system_attrs.get(_PROPOSER)
        for step, value in _reports(trial, after=curve.steps[-1] if curve.steps else 0):
            if math.isfinite(value):
                history.report(trial.number, step, self._signs[0] * value)

    def _observe(self, trial: FrozenTrial, history: History) -> None:
        self._follow(trial, history)
        params, state, values = history.pending[trial.number], State.FAILED, trial.values or []
        if trial.state == TrialState.COMPLETE and all(map(math.isfinite, values)):
            state = State.COMPLETE
        # Pruning before any report is how an objective refuses its params.
        elif trial.state == TrialState.PRUNED and (reports := _reports(trial)):
            state = State.STOPPED if math.isfinite(reports[-1][1]) else state
        losses = [sign * value for sign, value in zip(self._signs, values, strict=False)]
        margins = _margins(trial)
        # To Optuna, a trial meets a constraint for which it has no value. None is a failed try.
        is_unknown = state == State.STOPPED or trial.system_attrs.get(CONSTRAINTS, ()) is None
        absent = math.nan if is_unknown else 0.0
        violations = [margins.get(name, absent) for name in self._constraints]
        history.end(trial.number, params, state, losses, violations)
        self._tried.update((k, v) for k, v in params.items() if history.space[k].count)

    def _current(self) -> tuple[Search, History]:
        """They are made anew only when the space, the constraints or a run's length change."""
        space, shape = self.seen.space(), (len(self._signs), len(self._constraints))
        max_steps = self.options.max_steps or self._longest or None
        if self._search:
            history = self._search[1]
            same = shape == (history.n_objectives, history.n_constraints)
            if not (same and history.space is space and self._max_steps == max_steps):
                self._search = None
        if self._search is None:
            options = dataclasses.replace(self.options, max_steps=max_steps)
            self._search = (
                Search(Problem(space, *shape), options, self._seed),
                History(space, *shape),
            )
            self._max_steps, self._n_observed = max_steps, 0
            self._tried.clear()
        history = self._search[1]
        for trial in self._finished[self._n_observed :]:
            self._observe(trial, history)
            self._n_observed += 1
        for trial in self._unfinished.values():
            if trial.params or trial.intermediate_values or _PROPOSAL in trial.system_attrs:
                self._follow(trial, history)
        return self._search

    def _to_new_branches(self, params: Params, history: History, trial: FrozenTrial) -> Params:
        """The tree is known only as far as it was visited, so the first trials take turns."""
        space = history.space
        point = space.nearest(space.at(self._rng(trial).random(len(space)))) | params
        tried = self._tried + collections.Counter(
            item for running in history.pending.values() for item in running.items()
        )
        for name, kind in space.items():
            if isinstance(kind, Categorical):
                order = self._rng(trial).permutation(kind.count).tolist()
                point[name] = min([point[name], *order], key=lambda i: tried[name, i])
        return space.active(point) if design.is_open(history, space.active(point)) else params

    def _fixed(self, trial: FrozenTrial, given: dict[str, Any]) -> Params:
        """The values that are settled: by an enclosing sampler, the queue, or the trial itself."""
        steady = self.seen.distributions()
        fixed: Params = {}
        for name, value in (given | trial.system_attrs.get("fixed_params", {})).items():
            with contextlib.suppress(KeyError, ValueError, TypeError):  # not of the seen space
                number = steady[name].to_internal_repr(value)
                fixed |= self.seen.space().accept({name: number}, outside=True, partial=True)
        return fixed

    def suggest(self, trial: FrozenTrial, given: dict[str, Any]) -> Params:
        """In the terms of the seen space. Parameters that look inactive are left out."""
        self._unfinished.pop(trial.number, None)
        search, history = self._current()
        self._unfinished[trial.number] = trial
        if trial.number in history.pending:
            history.withdraw(trial.number)
        try:
            [start] = search.propose(history, trial.number, 1, self._fixed(trial, given))
        except design.SpaceExhausted:  # Optuna runs as many trials as it was told to
            drawn = history.space.from_unit(self._rng(trial).random(len(history.space)))
            start = Start(drawn, "random", proposer="random")
        params = start.params
        if start.origin == "initial" and history.space.tree.parents:
            params = self._to_new_branches(params, history, trial)
        self._storage.set_trial_system_attr(trial._trial_id, _PROPOSAL, params)
        self._storage.set_trial_system_attr(trial._trial_id, _PROPOSER, start.proposer)
        if search.scheduler.can_stop:
            self._storage.set_trial_system_attr(trial._trial_id, _FULL_RUN, start.is_full_run)
        return params

    def proposed(self, trial: FrozenTrial, name: str) -> Any:
        return self._storage.get_trial_system_attrs(trial._trial_id).get(_PROPOSAL, {}).get(name)

    def should_stop(self, trial: FrozenTrial) -> bool:
        if not trial.intermediate_values:
            return False
        if not math.isfinite(_reports(trial)[-1][1]):  # as Optuna's own pruners take it
            return True
        if not (self.options.max_steps or self._longest_complete):
            return False  # how long a full run is has yet to be seen
        search, history = self._current()
        curve = history.curves.get(trial.number)
        if curve is None:
            return False
        if self.options.max_steps and search.scheduler.can_stop:
            self._step_warnings.after_a_report(history, curve, can_stop=True)
            self._step_warnings.after_a_result(history, self.options.max_steps)
        if _FULL_RUN not in trial.system_attrs:  # it is another sampler's
            curve.is_full_run = search.scheduler.is_full_run_due(history)
            self._storage.set_trial_system_attr(trial._trial_id, _FULL_RUN, curve.is_full_run)
        return isinstance(search.scheduler.judge(history, trial.number), Stop)
