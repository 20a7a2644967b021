"""What the frameworks' callbacks share."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import lazygp_jax as lgp
from lazygp_jax.core import outcome
from lazygp_jax.runners.reporting import is_in_a_trial

_SAVING_SHARE = 0.1  # of the time, at most, where steps are too quick for a checkpoint each


def report(logs: Mapping[str, Any], monitor: str, step: int, total: int | None) -> bool:
    """Every number in the logs is a metric, and the monitored one is also the "value"."""
    metrics, _ = outcome.usable(logs)
    if monitor not in metrics:
        raise ValueError(f"monitor is {monitor!r}, and the run has logged only {list(metrics)}.")
    return lgp.report(metrics | {"value": metrics[monitor]}, step, total=total)


def existing(name: str) -> str | None:
    """Outside a trial, all calls share one folder, and must not take each other's checkpoints."""
    path = lgp.current().directory / name
    return str(path) if is_in_a_trial() and path.exists() else None


def save(name: str, write: Callable[[str], Any]) -> None:
    """A kill leaves the earlier file whole."""
    write(str(draft := lgp.current().directory / f"new-{name}"))
    if draft.exists():  # of several processes, one writes
        Path(draft).replace(draft.with_name(name))


class Boosting:
    """Reports each round, and saves the model as often as that is cheap, and at the end."""

    file: str

    def __init__(self, monitor: str | None = None) -> None:
        self.monitor, self._next_save = monitor, 0.0

    @property
    def checkpoint(self) -> str | None:
        """The model to go on from, or None."""
        return existing(self.file)

    def _save(self, model: Any) -> None:
        start = time.monotonic()
        save(self.file, model.save_model)
        self._next_save = start + (time.monotonic() - start) / _SAVING_SHARE

    def _is_over(self, model: Any, logs: Mapping[str, float], step: int, total: int) -> bool:
        if not logs:
            raise ValueError("There is nothing to report. Give the training a validation set.")
        if is_saved := step >= total or time.monotonic() >= self._next_save:
            self._save(model)
        is_over = report(logs, self.monitor or list(logs)[-1], step, total)
        if is_over and not is_saved:
            self._save(model)
        return is_over or step >= total
