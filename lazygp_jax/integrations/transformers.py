"""Early stopping and checkpoints for the `Trainer` of Transformers."""

from __future__ import annotations

import math
from typing import Any

from transformers import TrainerCallback

import lazygp_jax as lgp
from lazygp_jax.integrations._reporting import report
from lazygp_jax.runners.reporting import is_in_a_trial

__all__ = ["LazyGPCallback"]


class LazyGPCallback(TrainerCallback):
    """A step is an evaluation. The trainer saves at each, with the trial's folder as `output_dir`.

    To resume, also pass `resume_from_checkpoint=callback.checkpoint` to `train`.
    """

    def __init__(self, monitor: str = "eval_loss") -> None:
        self.monitor, self._is_training, self._logs = monitor, False, dict[str, Any]()

    @property
    def checkpoint(self) -> str | None:
        """The latest whole folder to go on from, or None."""
        whole = [p.parent for p in lgp.current().directory.glob("checkpoint-*/trainer_state.json")]
        return str(max(whole, key=lambda p: int(p.name.partition("-")[2]))) if whole else None

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if args.eval_strategy == "no":
            raise ValueError("There is nothing to report. Set eval_strategy to 'epoch' or 'steps'.")
        self._is_training = is_in_a_trial()  # alone, a script keeps its own way of saving
        if self._is_training:
            args.output_dir = str(lgp.current().directory)
            args.save_total_limit = args.save_total_limit or 1

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any, **_: Any) -> None:
        if self._is_training and state.global_step:
            self._logs |= metrics  # each of several evaluation sets has a call
            control.should_save = True

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """A run may end at its report, so that waits for the checkpoint."""
        if not self._logs:
            return
        step, total = math.ceil(state.epoch - 1e-9), state.num_train_epochs
        if args.eval_strategy == "steps":
            step, total = (
                math.ceil(n / state.eval_steps) for n in (state.global_step, state.max_steps)
            )
        logs, self._logs = self._logs, {}
        control.should_training_stop |= report(logs, self.monitor, step, total)

    on_step_begin = on_save  # with save_strategy="best", some evaluations have no checkpoint

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.on_save(args, state, control)
        self._is_training = False
