"""Early stopping and checkpoints for Keras 3."""

from __future__ import annotations

from typing import Any

from keras.callbacks import BackupAndRestore

import lazygp_jax as lgp
from lazygp_jax.integrations._reporting import report
from lazygp_jax.runners.reporting import is_in_a_trial

__all__ = ["LazyGPCallback"]


class LazyGPCallback(BackupAndRestore):
    """A step is an epoch. It resumes by itself. Make it in the objective, for a built model."""

    def __init__(self, monitor: str = "val_loss") -> None:
        folder = str(lgp.current().directory)
        super().__init__(folder, double_checkpoint=True, delete_checkpoint=False)
        self.monitor, self._was_tested = monitor, False

    def on_train_begin(self, logs: Any = None) -> None:
        if is_in_a_trial():
            super().on_train_begin(logs)  # which resumes

    def on_test_end(self, logs: Any = None) -> None:
        self._was_tested = True

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        super().on_epoch_end(epoch, logs)
        is_last = epoch + 1 == self.params["epochs"]
        # With validation_freq, some epochs have no validation.
        if self.monitor in logs or self._was_tested or (is_last and not lgp.current().step):
            self.model.stop_training |= report(logs, self.monitor, epoch + 1, self.params["epochs"])
        self._was_tested = False
