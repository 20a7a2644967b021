"""Early stopping and checkpoints for Lightning."""

from __future__ import annotations

from typing import Any

from lightning.pytorch import Callback

from lazygp_jax.integrations import _reporting

__all__ = ["LazyGPCallback"]

_FILE = "last.ckpt"


class LazyGPCallback(Callback):
    """A step is an epoch, or an optimiser's step if the trainer has `max_steps`.

    To resume, also pass `ckpt_path=callback.checkpoint` to `fit`.
    """

    def __init__(self, monitor: str = "val_loss") -> None:
        self.monitor, self._is_fresh = monitor, False

    @property
    def checkpoint(self) -> str | None:
        """The file to go on from, or None."""
        return _reporting.existing(_FILE)

    def _report(self, trainer: Any, step: int, total: int) -> None:
        self._is_fresh = False
        _reporting.save(_FILE, trainer.save_checkpoint)
        is_over = trainer.is_global_zero and _reporting.report(
            trainer.callback_metrics, self.monitor, step, total if total > 0 else None
        )
        trainer.should_stop |= trainer.strategy.broadcast(is_over)

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self._is_fresh = trainer.state.fn == "fit" and not trainer.sanity_checking
        if self._is_fresh and trainer.max_steps > 0:
            self._report(trainer, trainer.global_step, trainer.max_steps)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if self._is_fresh or not trainer.enable_validation:
            by_epoch = trainer.current_epoch + 1, trainer.max_epochs
            by_step = trainer.global_step, trainer.max_steps
            self._report(trainer, *(by_step if trainer.max_steps > 0 else by_epoch))
