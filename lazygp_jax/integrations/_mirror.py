"""Follows an Optuna study's trials, and keeps a history and a factor in step with them."""

from __future__ import annotations

import math
import statistics
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from lazygp_jax.search.design import SpaceExhausted
from lazygp_jax.search.history import History
from lazygp_jax.search.options import Options
from lazygp_jax.search.strategy import Strategy
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, Float, Int, Parameter

# Other workers learn from this where a running trial is, before it has asked for every parameter.
_PROPOSAL = "lazygp:proposal"


def to_parameter(distribution: Any) -> Parameter:
    """Choices may be any objects in Optuna, so we see their indices."""
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    kind = Int if isinstance(distribution, IntDistribution) else Float
    return kind(distribution.low, distribution.high, bool(distribution.log), distribution.step)


class Mirror:
    def __init__(self, study: Study, options: Options, seed: int) -> None:
        # The storage, and not `study.get_trials`: Hyperband's view of a study hides most trials.
        self._storage, self._study_id = study._storage, study._study_id
        self._options, self._seed = options, seed
        self._sign = 1 if study.directions[0] == StudyDirection.MINIMIZE else -1
        self._n_seen = 0
        self._unfinished: dict[int, FrozenTrial] = {}
        self._results: list[tuple[FrozenTrial, float]] = []
        self._complete_losses: list[float] = []
        self._latest: dict[str, tuple[int, BaseDistribution]] = {}
        self._modelled: dict[str, BaseDistribution] = {}
        self._search: tuple[Strategy, History] | None = None

    def reflects(self, study: Study) -> bool:
        return study._storage is self._storage and study._study_id == self._study_id

    def catch_up(self) -> None:
        """Look at the trials that are new or were unfinished, and at no others."""
        trials = self._storage.get_all_trials(self._study_id, deepcopy=False)
        changed = [trials[number] for number in self._unfinished] + trials[self._n_seen :]
        self._n_seen, self._unfinished = len(trials), {}
        for trial in changed:
            for name, distribution in list(trial.distributions.items()):
                if name not in self._latest or self._latest[name][0] <= trial.number:
                    self._latest[name] = trial.number, distribution
            if not trial.state.is_finished():
                self._unfinished[trial.number] = trial
            elif trial.params:
                self._results.append((trial, self._loss(trial)))

    def _loss(self, trial: FrozenTrial) -> float:
        """NaN for a failure. A pruned trial counts as no better than the median complete one."""
        value = math.nan if trial.value is None else self._sign * trial.value
        if trial.state == TrialState.COMPLETE and math.isfinite(value):
            self._complete_losses.append(value)
            return value
        if trial.state == TrialState.PRUNED and math.isfinite(value) and self._complete_losses:
            return max(value, statistics.median(self._complete_losses))
        return math.nan

    def distributions(self) -> dict[str, BaseDistribution]:
        """Every parameter that any trial has used, with the range that it last had."""
        return {name: d for name, (_, d) in sorted(self._latest.items()) if not d.single()}

    def _random_params(self, trial: FrozenTrial, space: Space) -> Params:
        return space.from_unit(np.random.default_rng([self._seed, trial.number]).random(len(space)))

    def _params(self, trial: FrozenTrial, space: Space) -> Params:
        """A parameter that the trial did not use has the value proposed for it, or a random one.

        Either way it had no effect, and that is what the model then learns about it there.
        """
        known = dict(trial.system_attrs.get(_PROPOSAL, {}))
        for name, value in list(trial.params.items()):
            if name in self._modelled:
                known[name] = self._modelled[name].to_internal_repr(value)
        if any(name not in known for name in space):
            known = self._random_params(trial, space) | known
        return {name: known[name] for name in space}

    def _search_in(self, distributions: dict[str, BaseDistribution]) -> tuple[Strategy, History]:
        if self._search is None or distributions != self._modelled:
            space = Space({name: to_parameter(d) for name, d in distributions.items()})
            self._modelled = dict(distributions)
            self._search = Strategy(space, self._options, self._seed), History(space)
        return self._search

    def suggest(self, trial: FrozenTrial, distributions: dict[str, BaseDistribution]) -> Params:
        strategy, history = self._search_in(distributions)
        for finished, loss in self._results[len(history) :]:
            history.observe(self._params(finished, history.space), loss, {})
        for number in list(history.pending):
            history.withdraw(number)
        for number, other in self._unfinished.items():
            if number != trial.number and (other.params or _PROPOSAL in other.system_attrs):
                history.start(number, self._params(other, history.space))
        if strategy.uses_model(history):
            history.fit = strategy.current_fit(history)
        try:
            params = strategy.suggest(history, trial.number, 1)[0].params
        except SpaceExhausted:  # Optuna runs as many trials as it was told to, so these are repeats
            params = self._random_params(trial, history.space)
        self._storage.set_trial_system_attr(trial._trial_id, _PROPOSAL, params)
        return {name: distributions[name].to_external_repr(value) for name, value in params.items()}
