"""Where `optimize` runs trials when the user names no executor."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any


class _InThisThread(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class _SeparateProcesses(Executor):
    """A pool of one for each running trial: in a shared pool, one crash would end them all.

    loky starts fresh interpreters, never a fork of one in which JAX runs, and sends them functions
    by value, so that lambdas and notebook functions work.
    """

    def __init__(self) -> None:
        self._workers: list[tuple[Any, Future]] = []

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        import loky

        while idle := next((entry for entry in self._workers if entry[1].done()), None):
            self._workers.remove(idle)
            try:
                return self._run_on(idle[0], fn, *args, **kwargs)
            except loky.BrokenProcessPool:
                idle[0].shutdown(kill_workers=True)
        return self._run_on(loky.ProcessPoolExecutor(max_workers=1), fn, *args, **kwargs)

    def _run_on(self, worker: Any, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future = worker.submit(fn, *args, **kwargs)
        self._workers.append((worker, future))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for worker, future in self._workers:
            worker.shutdown(kill_workers=not future.done())


def local(objective: Callable[..., Any], n_parallel: int) -> Executor:
    if n_parallel == 1:
        return _InThisThread()
    import cloudpickle

    try:
        cloudpickle.dumps(objective)
    except Exception as error:
        raise ValueError(
            f"The objective cannot be sent to a worker process ({error}). Open files, locks and "
            "devices inside the objective, or pass executor=ThreadPoolExecutor(n_parallel)."
        ) from None
    return _SeparateProcesses()
