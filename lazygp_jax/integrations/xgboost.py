"""Early stopping and checkpoints for XGBoost."""

from __future__ import annotations

from typing import Any

from xgboost.callback import TrainingCallback

from lazygp_jax.integrations._reporting import Boosting

__all__ = ["LazyGPCallback"]


class LazyGPCallback(Boosting, TrainingCallback):
    """A step is a round. To resume, also pass `xgb_model=callback.checkpoint`.

    Args:
        rounds: those of a full run, which XGBoost does not tell a callback.
        monitor: as in "validation_0-rmse". By default, the last metric of the last evaluation set.
    """

    file = "model.ubj"

    def __init__(self, rounds: int, monitor: str | None = None) -> None:
        super().__init__(monitor)
        self.rounds = rounds

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        logs = {
            f"{data}-{metric}": values[-1]
            for data, metrics in evals_log.items()
            for metric, values in metrics.items()
        }
        return self._is_over(model, logs, model.num_boosted_rounds(), self.rounds)
