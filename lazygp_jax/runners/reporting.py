"""`lgp.report`, which finds the trial that is running where it is called."""

from __future__ import annotations

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.storage import results

Send = Callable[[int, outcome.Value], bool]  # gives whether the trial is over


class Reporter:
    """Numbers one trial's reports, and passes them on."""

    def __init__(self, send: Send) -> None:
        self._send, self._turn, self.pid = send, threading.Lock(), os.getpid()
        self.step = self.count = 0
        self.last: outcome.Value | None = None
        self.metrics: dict[str, float] = {}  # the latest of each
        self.dropped: list[str] = []  # the names of entries that were not numbers
        self.is_over = False

    def report(self, value: Any, step: Any = None) -> bool:
        value, dropped = outcome.usable(value)
        result = outcome.result(value)
        with self._turn:
            self.dropped = dropped or self.dropped
            if not self.is_over:
                self.step = self.step + 1 if step is None else results.checked_step(step)
                self.last, self.count = result, self.count + 1
                self.metrics |= result if isinstance(result, dict) else {}
                self.is_over = self._send(self.step, result)
            return self.is_over


_current: contextvars.ContextVar[Reporter | None] = contextvars.ContextVar("trial", default=None)
_alone: list[Reporter] = []


@contextlib.contextmanager
def running(reporter: Reporter, *, alone: bool) -> Iterator[None]:
    """A trial that has its process to itself also gets the reports of threads that it starts."""
    token = _current.set(reporter)
    _alone.extend([reporter] * alone)
    try:
        yield
    finally:
        _current.reset(token)
        if alone:
            _alone.remove(reporter)
        reporter.is_over = True  # for a thread that outlives the trial


def report(value: Any, step: int | None = None) -> bool:
    """Report the running trial's latest result, and learn whether it should stop.

    Outside a trial this returns False, so the same training code also runs alone.

    Args:
        value: the validation result, or a dict of metrics.
        step: counts from 1. By default, it is one more than the last.
    """
    alone = list(_alone)
    if reporter := _current.get() or (alone[0] if len(alone) == 1 else None):
        return reporter.pid == os.getpid() and reporter.report(value, step)
    if "LAZYGP_TRIAL" in os.environ:  # a job, which is stopped by a signal
        result = outcome.result(outcome.usable(value)[0])
        lines = [] if step is None else [f"STEP={results.checked_step(step)}"]
        if isinstance(result, dict):
            lines += [f"RESULT:{name}={number!r}" for name, number in result.items()]
        else:
            lines.append(f"RESULT={result!r}")
        print("", *lines, sep="\n", flush=True)
    return False
