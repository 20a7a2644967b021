"""Calls the objective, wherever the trial runs."""

from __future__ import annotations

import contextlib
import math
import signal
import time
import traceback
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any, NamedTuple

from lazygp_jax.runners import reporting
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage import kept, outcome, results
from lazygp_jax.storage.goal import Goal

Ending = dict[str, Any]


class Call(NamedTuple):
    """All that it takes to run one trial."""

    objective: Callable[[Params], Any]
    trial_id: int
    params: Params
    space: Space
    goal: Goal
    max_steps: int | None
    keep_at: Path | None  # where a result is safe, should the tuning process be gone


def evaluate(call: Call, send: reporting.Send, *, alone: bool) -> Ending:
    """The objective's errors are caught here, so a future raises only if its worker is gone."""
    start, reporter, params = time.monotonic(), reporting.Reporter(send), dict(call.params)
    try:
        with reporting.running(reporter, alone=alone):
            answer = call.objective(params)
            if isinstance(answer, Generator):
                answer = _follow(answer, reporter, call.max_steps or math.inf)
        ending = outcome.returned(call.space, params, reporter.last if answer is None else answer)
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and _comes_from_a_signal(error):
            raise
        if isinstance(error, SystemExit) and not error.code and reporter.last is not None:
            ending = outcome.returned(call.space, params, reporter.last)
        else:
            ending = outcome.raised(error, _traceback(error))
    ending["run_time"] = time.monotonic() - start
    if call.keep_at and ending["state"] == "complete":
        kept.write(call.keep_at, results.last_event(call.goal, call.trial_id, ending))
    return ending


def _follow(steps: Generator, reporter: reporting.Reporter, max_steps: float) -> Any:
    """Report what a generator yields, and give its last value."""
    last = None
    with contextlib.closing(steps):
        while not reporter.is_over:
            try:
                # Also after the last step, since the code behind its loop may save the model.
                value = next(steps)
            except StopIteration as end:
                if last is None and end.value is None and reporter.last is None:
                    raise ValueError("The objective yielded nothing.") from None
                return last if end.value is None else end.value
            if reporter.step >= max_steps:
                break
            reporter.report(value[0] if outcome.has_gradient(value) else value)
            last = value
    return last


def _comes_from_a_signal(error: SystemExit) -> bool:
    """A handler that exits on SIGTERM means to end the process, and not one trial."""
    handlers = [getattr(signal.getsignal(n), "__code__", None) for n in signal.valid_signals()]
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _traceback(error: BaseException) -> str:
    frames = error.__traceback__
    while frames and frames.tb_next and frames.tb_frame.f_code.co_filename == __file__:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))
