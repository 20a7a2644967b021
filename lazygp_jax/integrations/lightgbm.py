"""Early stopping and checkpoints for LightGBM."""

from __future__ import annotations

import dataclasses
import sys
from typing import Any

from lightgbm import CVBooster, EarlyStopException

from lazygp_jax.integrations._boosting import Boosting
from lazygp_jax.integrations._reporting import callers_variables

__all__ = ["LazyGPCallback"]

_NAMES_OF_THE_KIND = ("boosting", "boosting_type", "boost")
_NOT_ADDITIVE = ("dart", "rf", "random_forest")
_WITH_A_MEMORY = ("_EarlyStoppingCallback", "_RecordEvaluationCallback")


def _plain(result: Any) -> list[Any]:
    data, metric, value, maximize, *spread = result
    return [data, metric, float(value), bool(maximize), *spread]


class LazyGPCallback(Boosting):
    """A step is a round. To resume, also pass `init_model=callback.checkpoint`.

    Args:
        monitor: as in "valid_0-l2". By default, the last metric of the last validation set.
    """

    file = "model.txt"
    order = -sys.maxsize  # it calls the others itself, to learn whether one ends the training

    def __init__(self, monitor: str | None = None) -> None:
        super().__init__(monitor)
        self.order = self.order  # LightGBM looks only in the instance
        self._others: list[Any] = []

    def _dump(self, model: Any, rounds: int | None = None) -> bytes:
        return model.model_to_string(num_iteration=rounds).encode()

    def __call__(self, env: Any) -> None:
        found = env.evaluation_result_list or []
        if env.iteration == env.begin_iteration:
            self._start(env)
        ending = None
        try:
            for other in self._others:
                other(self._unbroken(env) if self._remembers(other) else env)
        except EarlyStopException as raised:
            ending = raised
        self._history.append((env.iteration + 1, [_plain(result) for result in found]))
        logs = {f"{data}-{metric}": value for data, metric, value, *_ in found}
        self._after_round(env.model, env.iteration + 1, logs, is_last=ending is not None)
        if ending:
            raise ending
        # A resumed run is given all of its rounds again.
        if self._fit.is_over or self._end == env.iteration + 1 < env.end_iteration:
            raise EarlyStopException(env.iteration, found)

    def _start(self, env: Any) -> None:
        lists = (variables.get("callbacks_after_iter", []) for variables in callers_variables())
        callbacks = next((each for each in lists if self in each), [self])
        after_this = callbacks.index(self) + 1
        self._others = callbacks[after_this:]
        del callbacks[after_this:]

        kinds = [env.params[name] for name in _NAMES_OF_THE_KIND if name in env.params]
        only_adds = not any(kind in _NOT_ADDITIVE for kind in kinds)
        obstacle = None if only_adds else f"LightGBM's {kinds[0]!r}"
        if isinstance(env.model, CVBooster):
            obstacle = "lightgbm.cv"
        rounds = env.end_iteration - env.begin_iteration
        self._begin(env.begin_iteration, rounds, only_adds=only_adds, obstacle=obstacle)
        found = self._replay(env)
        if self._fit.is_over:  # the round that it has just made is dropped
            raise EarlyStopException(max(env.iteration - 1, 0), found)

    def _remembers(self, callback: Any) -> bool:
        return type(callback).__name__ in _WITH_A_MEMORY

    def _unbroken(self, env: Any, **changes: Any) -> Any:
        begin = self._history[0][0] - 1 if self._history else env.begin_iteration
        return dataclasses.replace(env, begin_iteration=begin, end_iteration=self._end, **changes)

    def _replay(self, env: Any) -> list[Any]:
        """Tell LightGBM's own callbacks of the rounds before a resume. Gives the last results."""
        found = env.evaluation_result_list or []
        for rounds, results in self._history:
            kind = type(found[0])  # a plain tuple before LightGBM 4.7
            found = [tuple(each) if kind is tuple else kind(*each) for each in results]
            then = self._unbroken(env, iteration=rounds - 1, evaluation_result_list=found)
            for other in filter(self._remembers, self._others):
                other(then)
        return found
