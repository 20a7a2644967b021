"""A study as it stands, or as it stood when one of its trials was chosen."""

from __future__ import annotations

import dataclasses
import functools
import time
from typing import Any

import numpy as np

from lazygp_jax.search import design, outliers
from lazygp_jax.search.history import KernelFit
from lazygp_jax.search.strategy import MODEL_LIMIT, Strategy, StudyTooLarge
from lazygp_jax.storage import settings
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.stores import Memory
from lazygp_jax.storage.trial import Prediction, Trial
from lazygp_jax.study import asking


class NoModel(ValueError):
    """Says why there is no model to show."""


class Snapshot:
    """It has its own record and model, so the study can go on, and looking changes nothing."""

    def __init__(self, store: Memory, at: int | None = None) -> None:
        with store.reading() as live:
            events, then = list(live.events), store.settings
            if at is not None and at not in live.trials:
                raise ValueError(f"There is no trial {at!r} to go back to.")
            self.chosen: Trial | None = None if at is None else dataclasses.replace(live.trials[at])
        if at is not None:
            events = events[: next(i for i, event in enumerate(events) if event.get("id") == at)]
            if recorded := [event for event in events if event["op"] == "settings"]:
                past, here = settings.from_plain(recorded[-1]), {"device": then.options.device}
                then = dataclasses.replace(past, chosen=past.chosen | here)
        self.settings, self.space, self.sign = then, then.space, then.sign
        self.record = Record(then.space, then.sign, events)
        self.trials = list(self.record.trials.values())
        self.complete = [trial for trial in self.trials if trial.state == "complete"]
        self.values = np.array([trial.value for trial in self.complete], float)
        self.time = self.chosen.created_at if self.chosen else time.time()
        self.memo: dict[Any, Any] = {}  # what several plots share

    @functools.cached_property
    def worst_shown(self) -> float:
        """The loss at which a linear axis stops, so that diverged trials do not flatten it."""
        losses = self.sign * self.values
        found = outliers.find(losses - losses.min(), design.usual_size(len(self.space)))
        return float(losses.min() + 1.2 * found.edge) if found else np.inf

    @functools.cached_property
    def _strategy(self) -> Strategy:
        chosen = self.settings
        return Strategy(chosen.space, chosen.options, chosen.seed, prior=chosen.prior)

    @functools.cached_property
    def fit(self) -> KernelFit:
        history = self.record.history
        if self.chosen and self.chosen.origin == "model" and history.fit:
            return history.fit
        if history.n_complete < 2:
            raise NoModel("A model needs two complete trials.")
        try:
            return self._strategy.current_fit(history)
        except StudyTooLarge:
            raise NoModel(f"A model holds at most {MODEL_LIMIT:,} results.") from None

    def predict(self, x: np.ndarray) -> tuple[Prediction[np.ndarray], np.ndarray]:
        """What `Study.predict` gives at encoded points, and the acquisition if nothing ran."""
        fit = self.fit
        quantiles, utility = self._strategy.model.inspect(self.record.history, fit, x)
        return asking.in_units(quantiles, self.sign), utility

    def inspect(self, x: np.ndarray) -> tuple[Prediction[np.ndarray], np.ndarray]:
        """The prediction, and the acquisition as the search sees it, scaled to a peak of 1."""
        prediction, utility = self.predict(x)
        if self.record.history.pending:
            history = self.record.history
            _, utility = self._strategy.model.inspect(history, self.fit, x, running=True)
        finite = utility[np.isfinite(utility)]
        if not len(finite):
            return prediction, np.zeros(len(x))
        if self.settings.options.acquisition == "ucb":
            scaled = (utility - finite.min()) / (np.ptp(finite) or 1)
        else:
            scaled = np.exp(utility - finite.max())
        return prediction, np.nan_to_num(scaled, posinf=1, neginf=0)

    def spread(self, count: int, sets: int = 1) -> list[np.ndarray]:
        """Independent sets of encoded Sobol points over the space, the same each time."""
        from scipy.stats import qmc

        draws = np.hsplit(qmc.Sobol(sets * len(self.space), seed=0).random(count), sets)
        return [self.space.encode([self.space.from_unit(u) for u in draw]) for draw in draws]
