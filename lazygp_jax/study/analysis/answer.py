"""Which of the tried params are best over seeds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lazygp_jax.core.history import History
from lazygp_jax.core.trial import Prediction, Recommendation, Trial
from lazygp_jax.runtime import float_errors
from lazygp_jax.search.search import Search


class Leaders:
    """The feasible params of a history that has a complete result, from the best."""

    @float_errors.as_usual()
    def __init__(
        self, search: Search, history: History, trials: Sequence[Trial], sign: int
    ) -> None:
        from lazygp_jax.search.surrogates.seeds import Seeds

        self.seeds = Seeds(history, search.surrogate, search.surrogate.current_fit(history))
        if not (tried := self.seeds.candidates):
            raise ValueError("No params have met the constraints in half of their runs yet.")
        self._belief, self._trials, self._sign = self.seeds.belief(), trials, sign
        self._order, self._key = np.argsort(self._belief.mean), history.space.key
        self.params = [dict(tried[i]) for i in self._order]

    @float_errors.as_usual()
    def recommendation(self) -> Recommendation:
        losses = self.seeds.units.losses(self._belief.quantiles(self._order[0]))
        key = self._key(self.params[0])
        runs = [t for t in self._trials if t.feasible and self._key(t.flat_params) == key]
        trial = min(runs, key=lambda run: self._sign * (run.value or 0))
        expected = Prediction.of_losses(losses, self._sign)
        return Recommendation(trial, trial.params, *map(float, expected))
