"""Runs a Python function's trials: in this thread, in worker processes or on an executor."""

from __future__ import annotations

import concurrent.futures
import time
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from typing import Any

from lazygp_jax.runners import evaluation, executors
from lazygp_jax.storage import outcome, results
from lazygp_jax.storage.stores import Memory
from lazygp_jax.storage.trial import Trial

_PAUSE = 0.2


class FunctionRunner:
    def __init__(
        self,
        store: Memory,
        objective: evaluation.Objective,
        n_parallel: int,
        executor: Executor | None,
    ) -> None:
        self._store, self._objective = store, objective
        self._owns_executor = executor is None
        self._executor = executor or executors.local(objective, n_parallel)
        self._unfinished: dict[Trial, Future | None] = {}

    def notes(self, trial_id: int) -> dict[str, Any]:
        return {}

    def start(self, trials: Sequence[Trial]) -> None:
        self._unfinished |= dict.fromkeys(trials)
        for trial in trials:
            space, label = self._store.settings.space, f"{trial.id}@{trial.created_at}"
            self._unfinished[trial] = self._executor.submit(
                evaluation.evaluate, self._objective, space, trial.params, label
            )

    def wait(self) -> None:
        if futures := [future for future in self._unfinished.values() if future]:
            concurrent.futures.wait(futures, _PAUSE, concurrent.futures.FIRST_COMPLETED)
        else:
            time.sleep(_PAUSE)
        self._collect()

    def _collect(self) -> None:
        for trial, future in list(self._unfinished.items()):
            if future and future.done():
                results.finish(self._store, trial.id, ending := _ending(future))
                del self._unfinished[trial]
                if warning := ending.get("notes", {}).get("warning"):
                    warnings.warn(warning, stacklevel=1)

    def running(self) -> list[Trial]:
        return list(self._unfinished)

    def activity(self) -> str:
        return ""

    def close(self, *, wait: bool) -> None:
        try:
            while wait and any(self._unfinished.values()):
                self.wait()
        finally:
            try:
                self._collect()
                for trial, future in self._unfinished.items():
                    if future:
                        future.cancel()
                    results.finish(self._store, trial.id, outcome.lost("optimize was interrupted"))
            finally:
                if self._owns_executor:
                    self._executor.shutdown()


def _ending(future: Future) -> dict[str, Any]:
    if future.cancelled():
        return outcome.lost("it was cancelled")
    if error := future.exception():
        return outcome.raised(error, "".join(traceback.format_exception(error))) | {"state": "lost"}
    return future.result()
