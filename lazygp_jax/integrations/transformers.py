"""Early stopping and checkpoints for the `Trainer` of Transformers."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from torch import distributed
from transformers import TrainerCallback

from lazygp_jax.integrations._reporting import Checkpoints, Fit, check_one_trial, remove
from lazygp_jax.runners.reporting import is_in_a_trial

__all__ = ["LazyGPCallback"]

_FOLDERS = "checkpoint-*"


def _whole_checkpoints(folder: Path) -> list[Path]:
    """Oldest first."""
    whole = [path.parent for path in folder.glob(f"{_FOLDERS}/trainer_state.json")]
    return sorted(whole, key=lambda path: int(path.name.partition("-")[2]))


def _of_each_rank(value: Any) -> list[Any]:
    if not (distributed.is_available() and distributed.is_initialized()):
        return [value]
    values = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def _from_rank_zero(value: Any) -> Any:
    return _of_each_rank(value)[0]


class LazyGPCallback(TrainerCallback):
    """A step is an evaluation. The trainer saves at each, with the trial's folder as `output_dir`.

    To resume, also pass `resume_from_checkpoint=callback.checkpoint` to `train`.
    """

    def __init__(self, monitor: str = "eval_loss") -> None:
        self.monitor = monitor
        self._checkpoints = Checkpoints()
        self._fit: Fit | None = None  # while it trains in a trial
        self._logs: dict[str, Any] = {}

    @property
    def checkpoint(self) -> str | None:
        """The latest whole folder to go on from, or None."""
        folder = self._checkpoints.folder()
        whole = _whole_checkpoints(folder) if folder else []
        return str(whole[-1]) if whole else None

    def on_init_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.checkpoint:  # such as the patience that its own early stopping has used up
            args.restore_callback_states_from_checkpoint = True

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if args.eval_strategy == "no":
            raise ValueError("There is nothing to report. Set eval_strategy to 'epoch' or 'steps'.")
        self._fit = None
        self._logs = {}
        if not any(_of_each_rank(is_in_a_trial())):  # alone, a script keeps its own way of saving
            return
        check_one_trial(_from_rank_zero, lambda differs: any(_of_each_rank(differs)))
        fit = self._checkpoints.begin([_FOLDERS], is_first_rank=state.is_world_process_zero)
        folder = _from_rank_zero(fit.folder)
        is_resumed = fit.has_checkpoint and (folder / f"checkpoint-{state.global_step}").exists()
        is_resumed = _from_rank_zero(is_resumed)
        if is_resumed and args.save_only_model:
            raise ValueError(
                "With save_only_model, a checkpoint has no optimiser to go on from. Leave that "
                "out, or do not pass resume_from_checkpoint."
            )
        fit.start(is_resumed=is_resumed)
        fit.agree(_from_rank_zero)
        self._fit = fit
        self._take_over_saving(args, folder)
        best = folder / f"checkpoint-{state.best_global_step}"
        if is_resumed and best.exists():  # the folder may have moved
            state.best_model_checkpoint = str(best)
        if fit.writes and not is_resumed:  # or they would pass for this run's latest
            for stale in _whole_checkpoints(folder):
                remove(stale)

    def _take_over_saving(self, args: Any, folder: Path) -> None:
        """The trainer's own tidying would delete the last checkpoint, or the best."""
        self._theirs = {name: getattr(args, name) for name in ("save_total_limit", "save_strategy")}
        args.output_dir = str(folder)
        args.save_total_limit = None
        if args.save_strategy == "best":
            args.save_strategy = type(args.save_strategy)(args.eval_strategy.value)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        """A fit that is over before it begins cannot be kept from one step, which must be idle."""
        if self._fit and self._fit.is_over:
            more["model"].zero_grad(set_to_none=True)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        ends_an_epoch = state.epoch % 1 == 0 or control.should_training_stop
        awaits_evaluation = args.eval_strategy == "epoch" and args.eval_delay <= state.epoch
        if self._fit and ends_an_epoch and awaits_evaluation:
            control.should_save = False  # a run that resumed from there would skip the evaluation
        self.on_epoch_end(args, state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._fit and self._fit.is_over:
            control.should_training_stop = True
            control.should_evaluate = False
            control.should_save = False

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any, **_: Any) -> None:
        is_before_the_start = self._fit and state.global_step in (0, self._fit.record.own.get("at"))
        if self._fit and not (self._fit.is_over or is_before_the_start):
            self._logs |= metrics  # each of several evaluation sets has a call
            control.should_save = True

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """A run may end at its report, so that waits for the checkpoint."""
        fit = self._fit
        if fit is None:
            return
        logs = self._logs
        self._logs = {}
        if logs:
            if fit.note(logs, self.monitor, *_step_and_total(args, state)):
                fit.record.best_file = f"checkpoint-{state.global_step}"
            fit.record.own["at"] = state.global_step
            fit.record.is_finished = control.should_training_stop
            _of_each_rank(None)  # each rank saves its own random state
            fit.store()
        self._tidy(fit, state)
        if logs:
            fit.report()
            fit.agree(_from_rank_zero)
            control.should_training_stop |= fit.is_over

    def _tidy(self, fit: Fit, state: Any) -> None:
        limit = self._theirs["save_total_limit"] or 1
        needed = {
            fit.record.best_file,
            f"checkpoint-{fit.record.own.get('at')}",
            Path(state.best_model_checkpoint or "").name,
        }
        for old in _whole_checkpoints(fit.folder)[:-limit]:
            if fit.writes and old.name not in needed:
                remove(old)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._fit:
            self._fit.finish()
            vars(args).update(self._theirs)
        self._fit = None


def _step_and_total(args: Any, state: Any) -> tuple[int, int]:
    if args.eval_strategy == "steps":
        return (
            math.ceil(state.global_step / state.eval_steps),
            math.ceil(state.max_steps / state.eval_steps),
        )
    return math.ceil(state.epoch - 1e-9), state.num_train_epochs
