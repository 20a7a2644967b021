"""Early stopping and checkpoints for Keras 3."""

from __future__ import annotations

import json
from typing import Any

from keras import callbacks

from lazygp_jax.core import outcome
from lazygp_jax.integrations._reporting import Fit, caller

__all__ = ["LazyGPCallback"]

_LAST, _BEST = "latest.weights.h5", "best.weights.h5"
_TO_RESTORE = "early-stopping-{}.weights.h5"
_EPOCH = "training_metadata.json"  # as BackupAndRestore writes it
_FILES = (_LAST, _BEST, _TO_RESTORE.format("*"), _EPOCH)
_WITH_A_MEMORY = (callbacks.EarlyStopping, callbacks.ReduceLROnPlateau, callbacks.ModelCheckpoint)
_COUNTERS = ("wait", "cooldown_counter", "best_epoch", "stopped_epoch")


def _memory(callback: Any) -> dict[str, Any]:
    counters = {name: getattr(callback, name) for name in _COUNTERS if hasattr(callback, name)}
    return counters | outcome.usable({"best": callback.best})[0]


class LazyGPCallback(callbacks.Callback):
    """A step is an epoch. It resumes by itself. Make it in the objective, for a built model."""

    def __init__(self, monitor: str = "val_loss") -> None:
        super().__init__()
        self.monitor = monitor
        self._was_tested = False
        self._others: list[Any] = []

    def set_model(self, model: Any) -> None:
        super().set_model(model)
        every = caller(callbacks.CallbackList)
        if every and self in every.callbacks:  # the checkpoint must have what the others did
            self._others = [each for each in every.callbacks if each is not self]
            every.callbacks = [*self._others, self]

    @property
    def _rememberers(self) -> list[Any]:
        return [each for each in self._others if isinstance(each, _WITH_A_MEMORY)]

    def on_train_begin(self, logs: Any = None) -> None:
        fit = Fit(_FILES)
        self._fit = fit
        is_resumed = fit.has_checkpoint and (fit.folder / _EPOCH).exists()
        fit.start(is_resumed=is_resumed)
        fit.record.own.setdefault("history", [])
        self._was_tested = False
        if is_resumed:
            self._resume(fit)
        if fit.is_over:
            self.model._initial_epoch = self.params["epochs"]

    def _resume(self, fit: Fit) -> None:
        model = self.model
        if model.optimizer is not None and not model.optimizer.built:
            model.optimizer.build(model.trainable_variables)
        memories = zip(self._rememberers, fit.record.own.get("memories", []), strict=False)
        for place, (other, memory) in enumerate(memories):
            vars(other).update(memory)
            best = fit.folder / _TO_RESTORE.format(place)
            if best.exists():
                model.load_weights(best)
                other.best_weights = model.get_weights()
        model.load_weights(fit.folder / _LAST)
        model._initial_epoch = json.loads((fit.folder / _EPOCH).read_text())["epoch"]
        for history in (each for each in self._others if isinstance(each, callbacks.History)):
            for epoch, logs in fit.record.own["history"]:
                history.on_epoch_end(epoch, logs)

    def on_test_end(self, logs: Any = None) -> None:
        self._was_tested = True

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        fit = self._fit
        fit.record.own["history"].append((epoch, outcome.usable(logs)[0]))
        fit.record.is_finished = self.model.stop_training or epoch + 1 == self.params["epochs"]
        # With validation_freq, some epochs have no validation.
        has_nothing = fit.record.is_finished and not fit.record.step
        if self.monitor in logs or self._was_tested or has_nothing:
            is_best = fit.note(logs, self.monitor, epoch + 1, self.params["epochs"])
            self._save(fit, epoch, is_best)
            fit.report()
            self.model.stop_training |= fit.is_over
        self._was_tested = False

    def _save(self, fit: Fit, epoch: int, is_best: bool) -> None:
        fit.save(_LAST, self.model.save_weights)
        fit.save(_EPOCH, lambda draft: draft.write_text(json.dumps({"epoch": int(epoch) + 1})))
        if is_best:
            fit.keep_as_best(_LAST, _BEST)
        for place, other in enumerate(self._rememberers):
            if getattr(other, "restore_best_weights", False) and other.best_epoch == epoch:
                fit.duplicate(fit.folder / _LAST, _TO_RESTORE.format(place))
        fit.record.own["memories"] = [_memory(other) for other in self._rememberers]
        fit.store()

    def on_train_end(self, logs: Any = None) -> None:
        self.model._initial_epoch = None  # or it would hold for the model's next fit too
        self._fit.finish()
