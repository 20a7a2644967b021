"""What the callbacks of LightGBM and XGBoost share."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lazygp_jax.integrations._reporting import Checkpoints, Fit, Record
from lazygp_jax.runners import reporting

_SAVING_SHARE = 0.1  # of the time, at most, where steps are too quick for a checkpoint each


class Boosting:
    """Reports each round, and saves the model as often as that is cheap, and at the end.

    The fit's record has the rounds at which the model began (`base`) and ends (`end`), how many
    of them are no steps (`offset`), and each round's number and results (`history`).
    """

    file: str
    _fit: Fit

    def __init__(self, monitor: str | None = None) -> None:
        self.monitor = monitor
        self._checkpoints = Checkpoints()

    @property
    def checkpoint(self) -> str | None:
        """The model to go on from, or None."""
        found = self._checkpoints.find(self.file)
        obstacle = found and Record.of(Path(found).parent).own.get("obstacle")
        if obstacle:
            warnings.warn(
                f"{obstacle} cannot go on from a saved model, so the run starts again.",
                stacklevel=2,
            )
        return None if obstacle else found

    @property
    def _best_file(self) -> str:
        return "best" + Path(self.file).suffix

    def _dump(self, model: Any, rounds: int | None = None) -> bytes | None:
        """The model's file, as of its first `rounds`."""
        raise NotImplementedError

    def _begin(self, begin: int, rounds: int, *, only_adds: bool, obstacle: str | None) -> None:
        """
        Args:
            begin: the rounds that the model has already.
            only_adds: a round changes none before it, so the best model is part of the last.
            obstacle: what keeps it from being resumed.
        """
        self._only_adds = only_adds
        self._next_save = 0.0
        self._is_saved = True
        self._unsaved_best: int | bytes | None = None
        fit = self._checkpoints.begin([self.file, self._best_file])
        self._fit = fit
        has_model = fit.has_checkpoint and (fit.folder / self.file).exists()
        is_resumed = has_model and begin > fit.record.own.get("base", 0)
        fit.start(is_resumed=is_resumed)
        base = 0 if is_resumed else begin
        goes_on = base == reporting.current().step  # from an earlier fit of this trial
        fresh = {"base": base, "end": base + rounds, "offset": 0 if goes_on else base}
        fit.record.own = {**fresh, "history": [], "obstacle": obstacle, **fit.record.own}
        self._history[:] = [entry for entry in self._history if entry[0] <= begin]
        fit.is_over |= begin >= self._end

    @property
    def _history(self) -> list[Any]:
        return self._fit.record.own["history"]

    @property
    def _end(self) -> int:
        return self._fit.record.own["end"]

    def _after_round(
        self, model: Any, rounds: int, logs: Mapping[str, float], *, is_last: bool = False
    ) -> None:
        if not logs:
            raise ValueError("There is nothing to report. Give the training a validation set.")
        fit = self._fit
        offset = fit.record.own["offset"]
        if fit.note(logs, self.monitor or list(logs)[-1], rounds - offset, self._end - offset):
            self._unsaved_best = rounds if self._only_adds else self._dump(model)
        fit.record.is_finished = is_last or rounds >= self._end
        self._is_saved = False
        if fit.record.is_finished or time.monotonic() >= self._next_save:
            self._save(model)
        fit.report()
        if fit.is_over:
            self._save(model)

    def _save(self, model: Any) -> None:
        if self._is_saved:
            return
        start = time.monotonic()
        best = self._unsaved_best
        if best is not None:
            content = self._dump(model, best) if isinstance(best, int) else best
            self._fit.record.best_file = self._write(self._best_file, content)
        self._write(self.file, self._dump(model))
        self._fit.store()
        self._unsaved_best = None
        self._is_saved = True
        self._next_save = start + (time.monotonic() - start) / _SAVING_SHARE

    def _write(self, name: str, content: bytes | None) -> str | None:
        if content is None:
            return None
        self._fit.save(name, lambda draft: draft.write_bytes(content))
        return name
