"""Early stopping and checkpoints for XGBoost."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from xgboost import Booster
from xgboost.callback import CallbackContainer, EarlyStopping, TrainingCallback

from lazygp_jax.integrations._boosting import Boosting
from lazygp_jax.integrations._reporting import caller

__all__ = ["LazyGPCallback"]


def _only_adds(model: Any) -> bool:
    if not isinstance(model, Booster):
        return True
    booster = json.loads(model.save_config())["learner"]["gradient_booster"]
    return booster["name"] == "gbtree" and not any(
        float(booster.get("dart_train_param", {}).get(name, 0))
        for name in ("rate_drop", "one_drop")
    )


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

    def _dump(self, model: Any, rounds: int | None = None) -> bytes | None:
        if not isinstance(model, Booster):  # xgboost.cv gives no model
            return None
        return bytes((model if rounds is None else model[:rounds]).save_raw("ubj"))

    def before_training(self, model: Any) -> Any:
        self._stoppers = []
        container = caller(CallbackContainer)
        if container:  # once a callback ends the training, those after it miss the round
            others = [each for each in container.callbacks if each is not self]
            container.callbacks = [self, *others]
            self._stoppers = [each for each in others if isinstance(each, EarlyStopping)]
        self._first_round = model.num_boosted_rounds()
        self._begin(self._first_round, self.rounds, only_adds=_only_adds(model), obstacle=None)
        return model

    def before_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        """It ends the training here, since `xgboost.cv` would take that for early stopping."""
        if epoch == 0:
            self._replay(model, evals_log)
        return self._fit.is_over or self._first_round + epoch >= self._end

    def _replay(self, model: Any, evals_log: Any) -> None:
        """Tell XGBoost's own early stopping of the rounds before a resume."""
        for rounds, scores in self._history:
            epoch = rounds - 1 - self._first_round
            for data, metric, score in scores:
                evals_log.setdefault(data, {}).setdefault(metric, []).append(score)
            if any(each.after_iteration(model, epoch, evals_log) for each in self._stoppers):
                self._fit.is_over = True

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        scores = [
            (data, metric, float(np.ravel(values[-1])[0]))  # xgboost.cv gives a mean and a spread
            for data, metrics in evals_log.items()
            for metric, values in metrics.items()
        ]
        rounds = self._first_round + epoch + 1
        self._history.append((rounds, scores))
        logs = {f"{data}-{metric}": score for data, metric, score in scores}
        self._after_round(model, rounds, logs)
        return False

    def after_training(self, model: Any) -> Any:
        self._is_saved &= not self._stoppers  # they may have marked the last round as the best
        self._save(model)
        self._fit.finish()
        return model
