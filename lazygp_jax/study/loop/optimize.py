"""Chooses the runner for a call to `optimize`, and hands it to the driver."""

from __future__ import annotations

import collections
import dataclasses
import logging
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from lazygp_jax.core.goal import Metrics
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.base import TrialRunner
from lazygp_jax.runners.functions import children
from lazygp_jax.runners.functions.runner import FunctionRunner
from lazygp_jax.runners.jobs.program import Program, from_settings
from lazygp_jax.runners.jobs.runner import JobRunner
from lazygp_jax.runners.population.trainable import Trainable
from lazygp_jax.storage.stores import Directory, Memory
from lazygp_jax.study.control.controller import Controller
from lazygp_jax.study.loop.driver import Driver
from lazygp_jax.study.loop.plan import Plan, check_seconds

_log = logging.getLogger(__name__)


def directory_of(store: Memory) -> Directory:
    if not isinstance(store, Directory):
        raise ValueError(
            "Jobs keep their results and logs in the study's directory, and this study has none. "
            "Make it with Study(..., directory=...)."
        )
    return store


def _store_program(store: Directory, program: Program) -> None:
    """It goes into the settings, so that the command, or any other process, can go on."""
    with store.transaction():
        try:
            if from_settings(store.settings.program) == program:
                return
        except ValueError:  # there is none yet
            pass
        # From Python, a relative path starts where the script runs, as every other does.
        workdir = os.path.abspath(os.path.expanduser(program.workdir))
        section = dataclasses.asdict(dataclasses.replace(program, workdir=workdir))
        if section != store.settings.program:
            store.configure(dataclasses.replace(store.settings, program=section))


def _runner_for(
    controller: Controller,
    objective: Callable[..., Any] | Program | Trainable,
    plan: Plan,
    executor: Executor | None,
    trial_timeout: float | None,
    poll_interval: float | None,
    on_report: Callable[[], None],
) -> TrialRunner:
    store = controller.store
    check_seconds("poll_interval", 0 if poll_interval is None else poll_interval)
    if isinstance(objective, Trainable):
        from lazygp_jax.runners.population.runner import PopulationRunner

        if executor is not None or plan.gpus:
            raise ValueError(
                "A Trainable runs in this process, on all of JAX's devices. Leave out executor and "
                "gpus, and choose devices with CUDA_VISIBLE_DEVICES or jax.default_device."
            )
        return PopulationRunner(controller, objective, plan.n_parallel, trial_timeout)
    if plan.n_parallel < len(set(plan.gpus)):
        _log.warning(
            "n_parallel is %d, so some of the %d GPUs stay idle; raise it to use them all.",
            plan.n_parallel,
            len(set(plan.gpus)),
        )
    if isinstance(objective, Program):
        if executor is not None:
            raise ValueError("A Program runs where its `runner` says; leave out the executor.")
        if plan.gpus and objective.runner in ("slurm", "sge"):
            raise ValueError(
                f"gpus names this machine's GPUs, and {objective.runner} chooses those of a job. "
                "Ask for one in the runner's options, such as --gres=gpu:1."
            )
        _store_program(directory_of(store), objective)
        return JobRunner(
            directory_of(store),
            controller,
            trial_timeout,
            poll_interval,
            plan.n_parallel,
            plan.gpus,
        )
    if not callable(objective):
        raise ValueError(
            f"The objective must be a function of the params, or a Program, not {objective!r}."
        )
    if not (executor is None or callable(getattr(executor, "submit", None))):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. For a number of "
            "worker processes, give n_parallel."
        )
    if of_client := getattr(executor, "get_executor", None):  # a client, whose futures are its own
        executor = of_client()
    return FunctionRunner(
        controller,
        objective,
        n_parallel=plan.n_parallel,
        executor=executor,
        timeout=trial_timeout,
        gpus=plan.gpus,
        on_report=on_report,
    )


def _is_true(answer: Any) -> bool:
    """True itself, also in an array. A callback may return anything else by the way."""
    is_scalar = hasattr(answer, "item") and math.prod(getattr(answer, "shape", ())) == 1
    return (answer.item() if is_scalar else answer) is True


def run(
    controller: Controller,
    objective: Callable[..., Any] | Program | Trainable,
    plan: Plan,
    callbacks: Sequence[Callable[[Trial], Any]],
    *,
    on_step: Sequence[Callable[[Trial, int, Metrics], Any]],
    executor: Executor | None,
    trial_timeout: float | None,
    poll_interval: float | None,
    progress: bool,
) -> None:
    heard: collections.deque[tuple[Trial, int, Metrics]] = collections.deque()
    turn = threading.RLock()  # workers' reports come in on other threads

    def after_steps() -> None:
        with turn:
            while heard:
                news = heard.popleft()
                for call in on_step:
                    children.kept_inside()(call)(*news)

    def show() -> None:
        after_steps()
        driver.show()

    def after_trial(trial: Trial) -> bool:
        answers = [children.kept_inside()(call)(trial) for call in callbacks]
        return any(map(_is_true, answers))

    runner = _runner_for(controller, objective, plan, executor, trial_timeout, poll_interval, show)
    adopted = runner.running()
    driver = Driver(
        controller,
        runner,
        plan,
        after_trial,
        adopted=adopted,
        progress=progress,
        after_wait=after_steps,
    )
    controller.heard = heard if on_step else None
    try:
        driver.run()
    finally:
        controller.heard = None
