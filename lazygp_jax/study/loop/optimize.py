"""One call to `optimize`: joins a runner and the user's callbacks to the driver."""

from __future__ import annotations

import collections
import dataclasses
import functools
import logging
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

from lazygp_jax.core.goal import Metrics
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners import environment, ranks, reporting
from lazygp_jax.runners.functions import children, evaluation, team
from lazygp_jax.runners.population.trainable import Trainable
from lazygp_jax.study.analysis import notices
from lazygp_jax.study.control.controller import Controller
from lazygp_jax.study.loop.driver import Driver
from lazygp_jax.study.loop.objective_names import name_of
from lazygp_jax.study.loop.plan import Plan, time_limit
from lazygp_jax.study.loop.runners import Objective, runner_for

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """The arguments that `optimize` and `confirm` share, as the user gave them."""

    n_parallel: int = 1
    executor: Executor | None = None
    gpus: Sequence[int] | None = None
    trial_timeout: float | str | None = None
    poll_interval: float | None = None
    callbacks: Sequence[Callable[..., Any]] = ()
    on_step: Callable[..., Any] | Sequence[Callable[..., Any]] = ()
    progress: bool = True


def run(
    controller: Controller, objective: Objective, limits: Plan, how: RunOptions, *, study: object
) -> None:
    """`study` is the first argument of each callback."""
    if reporting.is_in_a_trial():
        _drive(controller, objective, limits, how, study)
        return
    store = controller.store
    with team.optimizing(None if store.path else store):
        follower = team.follower()
        if follower is None:
            _drive(controller, objective, limits, how, study)
            return
        _check_for_ranks(objective, how)
        leaders = follower.follow(objective, evaluation.evaluate)
        if leaders:
            store.become(leaders)


def _check_for_ranks(objective: Objective, how: RunOptions) -> None:
    is_elsewhere = how.n_parallel > 1 or how.executor or how.gpus or how.trial_timeout
    if ranks.rank() and callable(objective) and is_elsewhere:
        raise ValueError(
            "Under torchrun all ranks train one trial, so leave out n_parallel, executor, gpus and "
            "trial_timeout. For several trials at once, tune a Program whose command is torchrun."
        )


def _drive(
    controller: Controller, objective: Objective, limits: Plan, how: RunOptions, study: object
) -> None:
    gpus = () if how.gpus is None else tuple(environment.devices(how.gpus))
    plan = dataclasses.replace(
        limits, n_parallel=how.n_parallel, gpus=gpus, is_population=isinstance(objective, Trainable)
    )
    callbacks = _Callbacks(study, how)

    def on_report() -> None:
        callbacks.after_steps()
        driver.show()

    runner = runner_for(
        controller,
        objective,
        plan,
        executor=how.executor,
        trial_timeout=time_limit("trial_timeout", how.trial_timeout),
        poll_interval=how.poll_interval,
        on_report=on_report,
    )
    driver = Driver(
        controller,
        runner,
        plan,
        callbacks.after_trial,
        adopted=runner.running(),
        progress=how.progress,
        after_wait=callbacks.after_steps,
    )
    controller.heard = callbacks.reports if callbacks.on_step else None
    controller.objective = name_of(objective)
    try:
        driver.run()
    finally:
        controller.heard = None
        controller.objective = None
    _name_pressed_bounds(controller)


def _name_pressed_bounds(controller: Controller) -> None:
    """Each once, as a script may call `optimize` in a loop."""
    with controller.store.reading() as record:
        pressed = notices.of_bounds(record)
    for notice in pressed:
        if notice not in controller.noticed:
            _log.warning("%s", notice)
    controller.noticed = set(pressed)


class _Callbacks:
    def __init__(self, study: object, how: RunOptions) -> None:
        self.on_trial = _bound("callbacks", how.callbacks, study)
        self.on_step = _bound("on_step", how.on_step, study)
        # Those that the controller has recorded, and `on_step` has not yet had.
        self.reports: collections.deque[tuple[Trial, int, Metrics]] = collections.deque()
        self._turn = threading.RLock()  # workers' reports come in on other threads

    def after_steps(self) -> None:
        with self._turn:
            while self.reports:
                report = self.reports.popleft()
                for call in self.on_step:
                    children.kept_inside()(call)(*report)

    def after_trial(self, trial: Trial) -> bool:
        """Calls them all. Returns whether any asks that no more trials start."""
        answers = [children.kept_inside()(call)(trial) for call in self.on_trial]
        return any(map(_is_true, answers))


def _bound(name: str, given: Any, study: object) -> list[Callable[..., Any]]:
    """From None, one function or several."""
    if given is None:
        return []
    functions = list(given) if isinstance(given, Iterable) else [given]
    if not all(map(callable, functions)):
        raise ValueError(
            f"{name} must be a list of functions of the study and a trial, not {given!r}."
        )
    return [functools.partial(function, study) for function in functions]


def _is_true(answer: Any) -> bool:
    """True itself, also in an array. A callback may return anything else by the way."""
    is_scalar = hasattr(answer, "item") and math.prod(getattr(answer, "shape", ())) == 1
    if is_scalar:
        answer = answer.item()
    return answer is True
