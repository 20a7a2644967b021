"""A study as it stands, or as it stood when one of its trials was chosen."""

from __future__ import annotations

import functools
import time
from typing import Any

import numpy as np

from lazygp_jax.search import design, outliers
from lazygp_jax.search.history import KernelFit
from lazygp_jax.search.strategy import MODEL_LIMIT, StudyTooLarge
from lazygp_jax.storage.trial import Prediction
from lazygp_jax.study import asking
from lazygp_jax.study.study import Study


class NoModel(ValueError):
    """Says why there is no model to show."""


class Snapshot:
    """It has its own record and model, so the study can go on, and looking changes nothing."""

    def __init__(self, study: Study, at: int | None = None) -> None:
        self.settings, self.record, self._strategy, self.chosen, _ = study.snapshot(at)
        self.space, self.sign = self.settings.space, self.settings.sign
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
