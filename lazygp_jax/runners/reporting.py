"""`lgp.current` and `lgp.report`, which find the trial that is running where they are called."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import json
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from lazygp_jax.core import outcome, steps
from lazygp_jax.core.goal import UNNAMED, Goal
from lazygp_jax.core.home import Home
from lazygp_jax.core.steps import Step
from lazygp_jax.runners import numbering, ranks
from lazygp_jax.runners.run_state import RunState

Send = Callable[[Step], bool | None]  # gives whether the run is over; None if the tuner is gone

GOAL_VARIABLE = "LAZYGP_GOAL"  # in a job: the objectives, their signs, and the setting `result`


class Current:
    """The running trial, from inside.

    Attributes:
        id: its number in the study.
        seed: its own, and the same whenever it is resumed.
    """

    def __init__(
        self,
        trial_id: int,
        seed: int,
        folder: Callable[[], Path],
        step: int = 0,
        state: RunState | None = None,
    ) -> None:
        self.id, self.seed, self._folder, self._step = trial_id, seed, folder, step
        self._step_was_read = False
        self._state = state or RunState()

    @property
    def directory(self) -> Path:
        """Its own folder, for checkpoints and the model. Within `folds`, it is the fold's."""
        fold = self._state.fold
        if fold is None:
            return self._folder()
        folder = self._folder() / fold.folder
        folder.mkdir(exist_ok=True)
        return folder

    @property
    def step(self) -> int:
        """The last step that it has reported: 0 at first, and more when it is resumed."""
        self._step_was_read = True
        return self._state.fold.step if self._state.fold else self._step

    def __repr__(self) -> str:
        return f"Current(id={self.id}, seed={self.seed}, step={self._step})"


class Reporter:
    """Numbers one run's reports, and passes them on."""

    def __init__(
        self, send: Send, current: Current, objective: str = UNNAMED, curve: Sequence[tuple] = ()
    ) -> None:
        """`curve` is what the trial had reported before it was resumed."""
        self._send, self._turn, self.pid = send, threading.Lock(), os.getpid()
        self._objective, self._earlier = objective, curve
        self.current = current
        self.state = current._state
        self._has_files = bool(curve) and any(current.directory.glob("*"))
        self.count = 0
        self.total: int | None = None
        self.last: outcome.Value | None = None
        self.metrics: dict[str, float] = {}  # the latest of each
        self.dropped: list[str] = []  # the names of entries that were not numbers
        self.is_over = self.state.was_told_to_end

    @property
    def step(self) -> int:
        return self.current._step

    def next_step(self, value: Any) -> int:
        if self.count or not self._earlier:
            return self.step + 1
        result = outcome.result(outcome.usable(value)[0])
        number = result.get(self._objective, math.nan) if isinstance(result, dict) else result
        has_checkpoint = self._has_files or self.current._step_was_read
        return numbering.first_step(self._earlier, number, has_checkpoint=has_checkpoint)

    def report(self, given: Step) -> bool:
        value, dropped = outcome.usable(given.value)
        given = steps.checked(given._replace(value=value))
        with self._turn:
            self.dropped = dropped or self.dropped
            if self.state.fold:
                self.state.fold.keep(given)
            elif not self.is_over:
                self.current._step = given.step or self.next_step(given.value)
                self.last, self.count = given.value, self.count + 1
                self.total = given.total or self.total
                self.metrics |= given.value if isinstance(given.value, dict) else {}
                answer = self._send(given._replace(step=self.step))
                self.is_over = self.state.was_told_to_end = bool(answer)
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


def enter(reporter: Reporter) -> None:
    """Make it this process's trial for good."""
    _current.set(reporter)
    _alone[:] = [reporter]


def _reporter() -> Reporter | None:
    alone = list(_alone)
    return _current.get() or (alone[0] if len(alone) == 1 else None)


def _state_of_a_job() -> RunState:
    if GOAL_VARIABLE not in os.environ:
        return RunState()
    objectives, signs, result = json.loads(os.environ[GOAL_VARIABLE])
    goal = Goal(tuple(objectives), tuple(signs), True, (), (), {})
    return RunState(goal, result=result)


@functools.cache
def _of_this_process() -> Current:
    """A job's trial, or else a stand-in."""
    if folder := os.environ.get("LAZYGP_DIRECTORY"):
        trial_id, seed, step = (int(os.getenv(f"LAZYGP_{n}", 0)) for n in ("TRIAL", "SEED", "STEP"))
        return Current(trial_id, seed, lambda: Path(folder), step, _state_of_a_job())
    return Current(0, 0, functools.partial(Home(Home.temporary_root(), 0).directory, 0, make=True))


def is_in_a_trial() -> bool:
    return bool(_reporter() or os.environ.get("LAZYGP_DIRECTORY"))


def current() -> Current:
    """The running trial's `id`, `seed`, `directory` and `step`.

    Outside a trial they are 0, and the folder is a temporary one, so the same code also runs alone.
    """
    return reporter.current if (reporter := _reporter()) else _of_this_process()


def state() -> RunState:
    return current()._state


def report(
    value: Any, step: int | None = None, *, total: int | None = None, cost: float | None = None
) -> bool:
    """Report the running trial's latest result, and learn whether it should stop.

    Outside a trial this returns False, so the same training code also runs alone.

    Args:
        value: the validation result, or a dict of metrics.
        step: counts from 1. By default, it is one more than the last.
        total: how many steps this run has, if that is not `max_steps`.
        cost: the run's cost so far, in a unit of your own.
    """
    if reporter := _reporter():
        return reporter.pid == os.getpid() and reporter.report(Step(value, step, total, cost))
    if "LAZYGP_TRIAL" in os.environ:  # a job, which is stopped by a signal
        given = steps.checked(Step(outcome.usable(value)[0], step, total, cost))
        if fold := state().fold:
            fold.keep(given)
        else:
            _print(given)
    return False


def _print(given: Step) -> None:
    own = _of_this_process()
    own._step = given.step or own._step + 1
    if own._state.is_follower or not ranks.speaks():
        return
    length = f"/{given.total}" if given.total else ""
    lines = [f"STEP={given.step or ''}{length}"] if given.step or length else []
    lines += [] if given.cost is None else [f"COST={given.cost!r}"]
    if isinstance(given.value, dict):
        lines += [f"RESULT:{name}={number!r}" for name, number in given.value.items()]
    else:
        lines.append(f"RESULT={given.value!r}")
    print("", *lines, sep="\n", flush=True)
