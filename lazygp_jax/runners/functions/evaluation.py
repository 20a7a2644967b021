"""Calls the objective, wherever the trial runs."""

from __future__ import annotations

import contextlib
import functools
import math
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lazygp_jax.core import outcome
from lazygp_jax.core.goal import Goal
from lazygp_jax.core.home import Home
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step, checked_step
from lazygp_jax.runners import folds, reporting
from lazygp_jax.runners.functions import children, team
from lazygp_jax.runners.functions.handover import Handover
from lazygp_jax.runners.run_state import RunState
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage import locks, results
from lazygp_jax.storage.recovery import spool

_UNHEARD = "its worker lost touch with the tuning process"


class Call(NamedTuple):
    """All that it takes to run one trial."""

    objective: Callable[[Params], Any]
    trial_id: int
    params: Params
    space: Space
    goal: Goal
    max_steps: int | None
    spool_at: Path | None  # where a result is safe, should the tuning process be gone
    home: Home
    seed: int
    curve: Sequence[tuple[int, float]] | None = None  # so far, if the study is resumable
    lock_in: Path | None = None  # where to wait for the trial's earlier run to end
    flat_params: Params | None = None
    result: str = "last"  # the study's setting
    call_number: int = 0  # of the script's calls of optimize
    is_follower: bool = False  # another process has the study, and runs the same trial


def evaluate(call: Call, send: reporting.Send, *, alone: bool) -> Ending:
    """The objective's errors are caught here, so a future raises only if its worker is gone."""
    if call.curve is None:
        return _evaluate(call, send, alone)
    with contextlib.ExitStack() as stack:
        if call.lock_in:
            with contextlib.suppress(OSError):  # a worker on another host may not see the folder
                stack.enter_context(locks.running(call.lock_in, call.trial_id))
            if call.spool_at and (finished := spool.ending(call.spool_at)):  # by the earlier run
                return finished
        handover = Handover(send, call.spool_at)
        if left := handover.take():
            if handover.send(left):
                return outcome.lost(_UNHEARD)
            value = call.goal.named(left.value)[call.goal.objectives[0]]
            earlier = [pair for pair in call.curve if pair[0] < left.step]
            call = call._replace(curve=[*earlier, (left.step, value)])
        ending = _evaluate(call, handover.send, alone)
        return outcome.lost(_UNHEARD) if handover.is_alone else ending


def _evaluate(call: Call, send: reporting.Send, alone: bool) -> Ending:
    run = functools.partial(_run, call, alone=alone)
    is_nested = call.is_follower or reporting.is_in_a_trial()
    return team.leader.lead(call, send, run) if alone and not is_nested else run(send)


def _reporter(call: Call, send: reporting.Send) -> reporting.Reporter:
    state = RunState(
        call.goal,
        call.flat_params or {},
        call.result,
        is_resumable=call.curve is not None,
        is_follower=call.is_follower,
    )
    folder = functools.partial(call.home.directory, call.trial_id, make=True)
    step = call.curve[-1][0] if call.curve else 0
    current = reporting.Current(call.trial_id, call.seed, folder, step, state)
    return reporting.Reporter(send, current, call.goal.objectives[0], call.curve or ())


def _run(call: Call, send: reporting.Send, *, alone: bool) -> Ending:
    reporter = _reporter(call, send)
    start, params = time.monotonic(), dict(call.params)
    grad = None
    try:
        with reporting.running(reporter, alone=alone), children.kept_inside():
            with children.kept_inside():  # a child must not start on a generator that it returns
                answer = call.objective(params)
            if isinstance(answer, Step):  # which is how a plain function gives its cost
                answer = iter([answer])
            if isinstance(answer, Iterator):
                answer, grad = _follow(answer, reporter, call)
        if reporter.state.fold and reporter.last is not None and not call.is_follower:
            answer = folds.beside_the_mean(answer, reporter.last, call.goal)
        ending = _ending(call, params, answer, reporter.last, grad)
        if answer is None and reporter.last is None:
            ending = ending.changed(is_silent=True)
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and _comes_from_a_signal(error):
            raise
        if isinstance(error, SystemExit) and reporter.state.interruption:
            raise reporter.state.interruption from None
        if isinstance(error, SystemExit) and not error.code and reporter.last is not None:
            ending = outcome.returned(call.space, params, reporter.last)
        else:
            ending = outcome.raised(error, _traceback(error))
    if reporter.dropped and "warning" not in ending.notes:
        ending = ending.with_warning(outcome.dropping(reporter.dropped))
    ending = ending.changed(run_time=time.monotonic() - start)
    if call.spool_at and ending.state == State.COMPLETE and not reporter.state.was_told_to_end:
        event = results.last_event(call.goal, call.trial_id, ending, reporter.metrics)
        spool.write(call.spool_at, event)
    return ending


def _ending(
    call: Call, params: Params, answer: Any, last: outcome.Value | None, grad: Any
) -> Ending:
    """A run's `last` report stands in for a result that its answer lacks."""
    if last is None:
        return outcome.returned(call.space, params, answer)
    reported = outcome.returned(call.space, params, last if grad is None else (last, grad))
    if answer is None or isinstance(answer, bool):  # as in `return lgp.report(loss)`
        return reported
    ending = outcome.returned(call.space, params, answer)
    if ending.state == State.FAILED and not outcome.diverged(ending.reason):
        warning = (
            f"The objective returned a {type(answer).__name__}, and not a number, so its last "
            "report is taken as its result."
        )
        return reported.changed(notes={"warning": warning})
    if ending.metrics is not None and reported.state == State.COMPLETE:
        return ending.changed(metrics=call.goal.metrics(reported) | ending.metrics)
    return ending


def _next(steps: Iterator) -> Any:
    with children.kept_inside():
        try:
            return next(steps)
        except StopIteration as end:  # for a child, this is no error
            returned = end.value
    raise StopIteration(returned)


def _follow(steps: Any, reporter: reporting.Reporter, call: Call) -> tuple[Any, Any]:
    """Report what a generator yields. Gives what it returned, and the last gradient, if any."""
    grad = None
    with contextlib.closing(steps) if hasattr(steps, "close") else contextlib.nullcontext():
        while not reporter.is_over:
            before = reporter.count
            try:
                # Also after the last step, since the code behind its loop may save the model.
                value = _next(steps)
            except StopIteration as end:
                if end.value is None and reporter.last is None and not call.curve:
                    raise ValueError("The objective yielded nothing.") from None
                return end.value, grad
            given = value if isinstance(value, Step) else Step(value)
            value, slopes = (
                given.value if outcome.has_gradient(given.value) else (given.value, None)
            )
            if reporter.state.fold:
                reporter.report(given._replace(value=value))
                continue
            # If it has just called lgp.report itself, the value is that step's, and not another.
            step = reporter.next_step(value) if reporter.count == before else reporter.step
            given = given._replace(value=value, step=step if given.step is None else given.step)
            if checked_step(given.step) > (
                given.total or reporter.total or call.max_steps or math.inf
            ):
                break
            grad = slopes
            reporter.report(given)
    return None, grad


def _comes_from_a_signal(error: SystemExit) -> bool:
    """A handler that exits on SIGTERM means to end the process, and not one trial."""
    handlers = [getattr(signal.getsignal(n), "__code__", None) for n in signal.valid_signals()]
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _traceback(error: BaseException) -> str:
    frames = error.__traceback__
    while frames and frames.tb_next and frames.tb_frame.f_code.co_filename == __file__:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))
