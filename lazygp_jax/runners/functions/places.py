"""Where a function's trials run: in this thread, in worker processes, or on a user's executor."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, Protocol

from lazygp_jax.core import outcome
from lazygp_jax.core.outcome import Ending
from lazygp_jax.runners.functions import channels, evaluation
from lazygp_jax.runners.functions.evaluation import Call


class Place(Protocol):
    def submit(self, call: Call, variables: Mapping[str, str]) -> Future[Ending]: ...

    def close(self) -> None:
        """End the trials that still run, where that can be done."""


class Inline:
    def __init__(self, hear: channels.Hear) -> None:
        self._hear = hear

    def submit(self, call: Call, variables: Mapping[str, str]) -> Future[Ending]:
        send, future = functools.partial(self._hear, call.trial_id), Future[Ending]()
        future.set_result(evaluation.evaluate(call, send, alone=True))
        return future

    def close(self) -> None:
        pass


class Workers:
    """A thread follows each worker, so that its reports never wait for a callback."""

    def __init__(self, hear: channels.Hear, n_parallel: int, timeout: float | None) -> None:
        from lazygp_jax.runners.functions import workers

        self._hear, self._timeout = hear, timeout
        self._pool, self._threads = workers.Pool(), ThreadPoolExecutor(n_parallel)

    def submit(self, call: Call, variables: Mapping[str, str]) -> Future[Ending]:
        send = functools.partial(self._hear, call.trial_id)
        return self._threads.submit(self._pool.run, shipped(call), variables, self._timeout, send)

    def close(self) -> None:
        self._pool.interrupt()
        self._threads.shutdown()
        self._pool.close()


class OnExecutor:
    """With a time limit or a GPU, the executor's task runs the trial in a worker of its own."""

    def __init__(self, hear: channels.Hear, executor: Executor, timeout: float | None) -> None:
        self._executor, self._timeout = executor, timeout
        self._receiver = channels.Receiver(executor, hear)

    def submit(self, call: Call, variables: Mapping[str, str]) -> Future[Ending]:
        run: Callable[..., Ending]
        if self._timeout or variables:
            run = functools.partial(_in_a_worker, shipped(call), variables, self._timeout)
        else:
            run = functools.partial(_in_place, self._packed(call), os.getpid())
        is_resumable = call.curve is not None
        return self._executor.submit(
            _task, run, self._receiver.address, call.trial_id, is_resumable
        )

    def _packed(self, call: Call) -> Call | bytes:
        """Dask sends a script's definitions by value too, and would not carry all of them."""
        if self._receiver.is_dask:
            with contextlib.suppress(ValueError):
                return shipped(call)
        return call

    def close(self) -> None:
        self._receiver.close()


def shipped(thing: Any) -> bytes:
    from lazygp_jax.runners.functions import shipping

    try:
        return shipping.dumps(thing)
    except Exception as error:
        raise ValueError(
            f"The objective cannot be sent to a worker process ({error}), as n_parallel, "
            "trial_timeout and gpus need. Open files, locks and devices inside the objective, or "
            "for n_parallel alone pass executor=ThreadPoolExecutor(n_parallel)."
        ) from None


def _task(
    run: Callable[..., Ending], address: channels.Address, trial_id: int, is_resumable: bool
) -> Ending:
    with channels.Sender(channels.Address(*address), trial_id) as send:
        # Dask runs a dead worker's task again as it was, with a step and a curve that are now old.
        if is_resumable and send.is_stale():
            return outcome.lost("its worker died")
        ending = run(send)
        return ending.changed(unsent=send.unsent)


def _in_place(call: Any, tuner: int, send: channels.Sender) -> Ending:
    from lazygp_jax.runners.functions import shipping

    is_elsewhere = os.getpid() != tuner
    if isinstance(call, bytes):
        call = shipping.loads(call, into_main=is_elsewhere)
    return evaluation.evaluate(call, send, alone=is_elsewhere)


def _in_a_worker(
    payload: bytes, variables: Mapping[str, str], timeout: float | None, send: channels.Sender
) -> Ending:
    from lazygp_jax.runners.functions import workers

    with contextlib.closing(workers.Pool()) as pool:
        return pool.run(payload, variables, timeout, send)
