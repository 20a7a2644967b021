"""What a model believes about one metric of a snapshot, and the points at which to ask it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from lazygp_jax.plots.snapshot import NoModel, Snapshot
from lazygp_jax.search.history import History
from lazygp_jax.search.strategy import Strategy, StudyTooLarge
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.tree import can_take
from lazygp_jax.storage.trial import Prediction
from lazygp_jax.study import asking


class Belief:
    """An objective has the search's own model. For any other metric, one is fitted here."""

    def __init__(self, view: Snapshot) -> None:
        by_model = view.is_objective and view.chosen and view.chosen.origin == "model"
        known = len(view.evidence if view.is_objective else view.complete)
        if not view.complete or (known < 2 and not by_model):
            raise NoModel("A model needs two complete trials.")
        self._view, self._output = view, 0
        if view.is_objective:
            self._history, self._strategy = view.copy.record.history, view.copy.strategy
            self._output = view.goal.objectives.index(view.metric)
        else:
            self._history = History(view.space)
            for trial, value in zip(view.complete, view.values.tolist(), strict=True):
                self._history.observe(trial.params, value, {})
            options = dataclasses.replace(view.settings.options, max_steps=None, acquisition="ei")
            self._strategy = Strategy(view.space, options, view.settings.seed)
        fit = self._history.fit
        if not (fit and by_model):
            try:
                fit = self._strategy.current_fit(self._history)
            except StudyTooLarge:
                raise NoModel("The study has more results than its model can hold.") from None
        self._fit, self.lengthscale = fit, fit.of_outputs()[self._output].lengthscale

    @staticmethod
    def of(view: Snapshot) -> Belief:
        if "belief" not in view.memo:
            view.memo["belief"] = Belief(view)
        return view.memo["belief"]

    def _inspect(self, x: np.ndarray, running: bool) -> tuple[np.ndarray, np.ndarray]:
        model = self._strategy.model
        return model.inspect(self._history, self._fit, x, running=running, output=self._output)

    def predict(self, x: np.ndarray) -> Prediction[np.ndarray]:
        """What `Study.predict` gives at encoded points."""
        return asking.in_units(self._inspect(x, False)[0], self._view.sign)

    def inspect(self, x: np.ndarray) -> tuple[Prediction[np.ndarray], np.ndarray]:
        """The prediction, and the acquisition as the search sees it, scaled to a peak of 1."""
        quantiles, utility = self._inspect(x, False)
        prediction = asking.in_units(quantiles, self._view.sign)
        if self._history.pending:
            _, utility = self._inspect(x, True)
        finite = utility[np.isfinite(utility)]
        if not (len(finite) and self._view.is_objective):
            return prediction, np.zeros(len(x))
        if self._view.settings.options.acquisition == "ucb":
            scaled = (utility - finite.min()) / (np.ptp(finite) or 1)
        else:
            scaled = np.exp(utility - finite.max())
        return prediction, np.nan_to_num(scaled, posinf=1, neginf=0)


def required(space: Space, names: Sequence[str]) -> dict[str, list[Any]]:
    """The values that their ancestors may take if all of these parameters are to be active."""
    allowed: dict[str, dict[tuple, Any]] = {}
    for name in reversed(space.tree.order):
        if name in names or name in allowed:
            for parent, values in space.tree.parents.get(name, {}).items():
                before = allowed.get(parent, values)
                allowed[parent] = {key: value for key, value in before.items() if key in values}
    return {  # a condition may name a value that the parent has since lost
        parent: [value for value in values.values() if can_take(space[parent], value)]
        for parent, values in allowed.items()
    }


def spread(space: Space, count: int, active: Sequence[str] = (), sets: int = 1) -> list[np.ndarray]:
    """Independent sets of Sobol points at which `active` are, encoded but not yet `masked`."""
    from scipy.stats import qmc

    places = [(list(space).index(n), n, values) for n, values in required(space, active).items()]

    def point(u: np.ndarray) -> dict[str, Any]:
        forced = {name: values[int(u[i] * len(values))] for i, name, values in places}
        return space.nearest(space.at(u)) | forced

    draws = np.hsplit(qmc.Sobol(sets * len(space), seed=0).random(count), sets)
    return [space.encode([point(u) for u in draw], masked=False) for draw in draws]


def masked(space: Space, x: np.ndarray) -> np.ndarray:
    """The points as the model takes them, with their inactive parameters at rest."""
    return space.conditions.masked(x) if space.conditions else x
