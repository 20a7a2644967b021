"""What a study recommends: which of the tried params are best over seeds, or why none are."""

from __future__ import annotations

from collections.abc import Sequence

from lazygp_jax.core import ranking
from lazygp_jax.core.history import History
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Recommendation, Trial
from lazygp_jax.runtime import float_errors
from lazygp_jax.search.search import Search
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.analysis.predictor import check_can_predict
from lazygp_jax.study.control.controller import Controller


class Leaders:
    """The feasible params of a history that has a complete result, from the best."""

    @float_errors.as_usual()
    def __init__(
        self, search: Search, history: History, trials: Sequence[Trial], sign: int
    ) -> None:
        from lazygp_jax.search.surrogates.seeds import Seeds

        self.seeds = Seeds(history, search.surrogate, search.surrogate.current_fit(history))
        tried = self.seeds.candidates
        if not tried:
            raise ValueError("No params have met the constraints in half of their runs yet.")
        self._space = history.space
        self._trials = trials
        self._sign = sign
        self._belief = self.seeds.belief()
        self._order = ranking.by_loss(self._belief.mean)
        self.params = [dict(tried[i]) for i in self._order]

    @float_errors.as_usual()
    def recommendation(self) -> Recommendation:
        """The first leader, with its best run."""
        key = self._space.key(self.params[0])
        runs = [trial for trial in self._trials if self._space.key(trial.flat_params) == key]
        trial = ranking.best(runs, self._sign)
        if trial is None:
            raise ValueError(f"No run of the leading params, {self.params[0]}, is feasible.")
        losses = self.seeds.units.losses(self._belief.quantiles(self._order[0]))
        expected = Prediction.of_losses(losses, self._sign)
        return Recommendation(trial, trial.params, *map(float, expected))


def leaders(controller: Controller) -> Leaders:
    """Of a study as it stands. A ValueError says why it has none."""
    store = controller.store
    none_is_feasible = store.record.counts[State.COMPLETE] and not store.record.best
    if len(store.settings.goal.objectives) > 1 or none_is_feasible:
        with store.reading() as record:
            raise why_no_best(store.settings, record)
    with controller.modelling() as (search, history):
        check_can_predict(history)
        with store.reading() as record:
            trials = list(record.trials.values())
        return Leaders(search, history, trials, record.sign)


def why_no_best(settings: Settings, record: Record) -> ValueError:
    objectives = settings.goal.objectives
    if len(objectives) > 1:
        return ValueError(
            f"With the objectives {list(objectives)}, no one trial is best. Use "
            "study.front, the trials that no other beats in all of them."
        )
    has_results = any(trial.feasible is False for trial in record.trials.values())
    lack = f"meets {list(settings.constraints)}" if has_results else "is complete"
    return ValueError(
        f"No trial {lack} yet, so there is no best one. study.best_so_far gives None until "
        "there is."
    )
