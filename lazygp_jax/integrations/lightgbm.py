"""Early stopping and checkpoints for LightGBM."""

from __future__ import annotations

from typing import Any

from lightgbm import EarlyStopException

from lazygp_jax.integrations._reporting import Boosting

__all__ = ["LazyGPCallback"]


class LazyGPCallback(Boosting):
    """A step is a round. To resume, also pass `init_model=callback.checkpoint`.

    Args:
        monitor: as in "valid_0-l2". By default, the last metric of the last validation set.
    """

    file, order = "model.txt", 25  # before LightGBM's own early stopping

    def __call__(self, env: Any) -> None:
        found = env.evaluation_result_list or []
        logs = {f"{data}-{metric}": value for data, metric, value, *_ in found}
        # A resumed run is given all of its rounds again.
        total = env.end_iteration - env.begin_iteration
        if self._is_over(env.model, logs, env.iteration + 1, total):
            raise EarlyStopException(env.iteration, found)
