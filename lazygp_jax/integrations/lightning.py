"""Early stopping and checkpoints for Lightning."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback

from lazygp_jax.core import outcome
from lazygp_jax.integrations._reporting import Checkpoints, Fit, check_one_trial
from lazygp_jax.runners import reporting
from lazygp_jax.runners.functions import team
from lazygp_jax.runners.functions.relay import Relay, Ticket

__all__ = ["LazyGPCallback"]

_LAST, _BEST = "last.ckpt", "best.ckpt"
_GRADIENTS = "lazygp_gradients"


class LazyGPCallback(Callback):
    """A step is an epoch, or an optimiser's step if the trainer has `max_steps`.

    To resume, also pass `ckpt_path=callback.checkpoint` to `fit`.
    """

    _fit: Fit

    def __init__(self, monitor: str = "val_loss") -> None:
        self.monitor = monitor
        self._checkpoints = Checkpoints()
        self._wrapped: list[tuple[Any, str]] = []
        self._gradients: dict[str, Any] = {}
        self._is_fresh = False
        self._pid = os.getpid()
        self._ticket: Ticket | None = None
        self._relay = Relay() if reporting.is_in_a_trial() else None
        # No hook is called before a strategy starts its processes.
        team.leader.expect_children()

    def __getstate__(self) -> dict[str, Any]:
        self._checkpoints.folder()
        state = {name: value for name, value in vars(self).items() if name != "_fit"}
        ticket = self._relay.ticket() if self._relay else self._ticket
        return state | {"_relay": None, "_ticket": ticket, "_wrapped": []}

    @property
    def checkpoint(self) -> str | None:
        """The file to go on from, or None."""
        return self._checkpoints.find(_LAST)

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        if self._pid == os.getpid():
            return
        self._ticket = self._relay.ticket() if self._relay else self._ticket  # forked, or spawned
        if self._ticket:
            self._ticket.enter(is_first=trainer.is_global_zero)

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        strategy = trainer.strategy
        if trainer.world_size > 1:
            on_any_rank = functools.partial(strategy.reduce_boolean_decision, all=False)
            check_one_trial(strategy.broadcast, on_any_rank)
        self._fit = self._checkpoints.begin([_LAST, _BEST], is_first_rank=trainer.is_global_zero)
        if self._ticket and self._pid != os.getpid() and trainer.is_global_zero:
            self._ticket.count_a_fit()
        self._is_started = False
        self._is_fresh = False

    def _start(self, trainer: Any) -> None:
        """Some strategies load the checkpoint only after `on_fit_start`."""
        fit = self._fit
        given = str(trainer.ckpt_path or "")
        is_resumed = fit.has_checkpoint and os.path.realpath(given) == os.path.realpath(
            fit.folder / _LAST
        )
        fit.start(is_resumed=trainer.strategy.broadcast(is_resumed))
        self._is_started = True

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._start(trainer)
        self._stop_if_over(trainer)
        self._total = trainer.max_epochs if trainer.max_epochs > 0 else None
        if trainer.max_steps > 0:
            self._total = int(min(trainer.max_steps, trainer.estimated_stepping_batches))
        for name, parameter in module.named_parameters():
            if name in self._gradients:
                parameter.grad = self._gradients.pop(name).to(parameter.device)
        epochs = trainer.fit_loop.epoch_progress.total
        if epochs.completed == epochs.ready:  # with max_steps, it would spend an epoch on nothing
            trainer.fit_loop.epoch_loop.restarting = False
        # Lightning's last hooks come before its early stopping and its schedulers have acted.
        batches = trainer.fit_loop.epoch_loop
        self._wrap(batches, "on_advance_end", functools.partial(self._after_batch, trainer))
        self._wrap(batches, "on_run_start", functools.partial(self._skip_batches_seen, trainer))
        self._wrap(
            trainer.fit_loop, "on_advance_end", functools.partial(self._after_epoch, trainer)
        )

    def _wrap(self, loop: Any, name: str, around: Callable[..., None]) -> None:
        setattr(loop, name, functools.partial(around, getattr(loop, name)))
        self._wrapped.append((loop, name))

    def _unwrap(self) -> None:
        while self._wrapped:
            loop, name = self._wrapped.pop()
            vars(loop).pop(name, None)

    def _skip_batches_seen(self, trainer: Any, start: Callable[..., None], fetcher: Any) -> None:
        """Resumed within an epoch, Lightning would take the loader's first batches again."""
        start(fetcher)
        loaders = trainer.fit_loop._combined_loader.flattened
        progress = trainer.fit_loop.epoch_loop.batch_progress
        if progress.is_last_batch or any(hasattr(each, "load_state_dict") for each in loaders):
            return
        seen = progress.current.ready
        fetcher.fetched -= seen
        for _ in range(seen):
            next(fetcher, None)

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self._is_fresh = trainer.state.fn == "fit" and not trainer.sanity_checking

    def _after_batch(self, trainer: Any, end: Callable[..., None], *more: Any) -> None:
        end(*more)
        is_within_the_epoch = not (trainer.is_last_batch or trainer.should_stop)
        if self._is_fresh and trainer.max_steps > 0 and is_within_the_epoch:
            self._report(trainer)

    def _after_epoch(self, trainer: Any, end: Callable[[], None]) -> None:
        # With max_steps, Lightning takes the first epoch after a resume for one that it has ended.
        trainer.fit_loop._restarting &= not self._is_fresh
        end()
        if self._is_fresh or not trainer.enable_validation:
            self._report(trainer)

    def _report(self, trainer: Any) -> None:
        self._is_fresh = False
        fit = self._fit
        step = trainer.global_step if trainer.max_steps > 0 else trainer.current_epoch
        if fit.is_over or not step:
            return
        logs = trainer.strategy.broadcast(outcome.usable(trainer.callback_metrics)[0])
        is_best = fit.note(logs, self.monitor, step, self._total)
        fit.save(_LAST, trainer.save_checkpoint, on_all_ranks=True)
        if is_best:
            fit.keep_as_best(_LAST, _BEST)
        fit.record.is_finished = bool(trainer.should_stop and trainer.fit_loop._can_stop_early)
        fit.store()
        fit.report()
        self._stop_if_over(trainer)

    def _stop_if_over(self, trainer: Any) -> None:
        self._fit.agree(trainer.strategy.broadcast)
        if self._fit.is_over:
            trainer.should_stop = True
            trainer.fit_loop.min_epochs = 0
            trainer.fit_loop.epoch_loop.min_steps = None

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        """A validation may come while gradients are being accumulated."""
        progress = trainer.fit_loop.epoch_loop.batch_progress
        if progress.current.ready % trainer.accumulate_grad_batches and not progress.is_last_batch:
            named = module.named_parameters()
            checkpoint[_GRADIENTS] = {name: p.grad for name, p in named if p.grad is not None}

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        self._gradients = dict(checkpoint.get(_GRADIENTS, {}))

    def on_fit_end(self, trainer: Any, module: Any) -> None:
        self._unwrap()
        if not self._is_started:  # it had nothing left to train
            self._start(trainer)
        self._fit.finish()

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        """Lightning turns Ctrl-C and SIGTERM into an exit, which would be the trial's ending."""
        self._unwrap()
        if isinstance(exception, KeyboardInterrupt) or trainer.received_sigterm:
            reporting.state().interruption = exception
