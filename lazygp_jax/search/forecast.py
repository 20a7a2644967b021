"""Predicts the final loss of a run from its curve so far."""

from __future__ import annotations

import numpy as np

from lazygp_jax.search.history import Curve, History


class Forecaster:
    def __init__(self, max_steps: int) -> None:
        self.max_steps = max_steps

    def quantiles(self, curve: Curve, history: History) -> np.ndarray:
        half = len(curve.steps) // 2 - (len(curve.steps) > 1)
        span = np.log(curve.steps[-1] / curve.steps[half])
        slope = (curve.losses[-1] - curve.losses[half]) / span if span else 0.0
        gain = slope * np.log(max(self.max_steps / curve.steps[-1], 1))
        return curve.losses[-1] + gain + abs(gain) * np.array([-1, 0, 1])

    def estimates(self, history: History) -> tuple[np.ndarray, np.ndarray]:
        """Each result's final loss, and how uncertain that is, from 0 to 1."""
        loss, uncertainty = history.observations().loss.copy(), np.zeros(len(history))
        for i, result in enumerate(history.results):
            if result.stopped and result.curve:
                loss[i] = max(
                    self.quantiles(result.curve, history)[1],
                    history.best_loss if history.n_complete else -np.inf,
                )
                uncertainty[i] = max(1 - result.curve.steps[-1] / self.max_steps, 0)
        return loss, uncertainty
