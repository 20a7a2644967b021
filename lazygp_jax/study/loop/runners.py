"""Chooses the runner for an objective: a function, a `Program` or a `Trainable`."""

from __future__ import annotations

import dataclasses
import logging
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from lazygp_jax.runners.base import TrialRunner
from lazygp_jax.runners.functions.runner import FunctionRunner
from lazygp_jax.runners.jobs.program import Program, from_settings
from lazygp_jax.runners.jobs.runner import JobRunner
from lazygp_jax.runners.population.trainable import Trainable
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.directory import Directory
from lazygp_jax.storage.memory import Memory
from lazygp_jax.study.control.controller import Controller
from lazygp_jax.study.loop.plan import Plan, check_seconds

Objective = Callable[[Params], Any] | Program | Trainable

_log = logging.getLogger(__name__)


def runner_for(
    controller: Controller,
    objective: Objective,
    plan: Plan,
    *,
    executor: Executor | None,
    trial_timeout: float | None,
    poll_interval: float | None,
    on_report: Callable[[], None],
) -> TrialRunner:
    if poll_interval is not None:
        check_seconds("poll_interval", poll_interval)
    if isinstance(objective, Trainable):
        from lazygp_jax.runners.population.runner import PopulationRunner

        _check_for_trainable(objective, plan, executor)
        return PopulationRunner(controller, objective, plan.n_parallel, trial_timeout)
    _warn_of_idle_gpus(plan)
    if isinstance(objective, Program):
        _check_for_program(objective, plan, executor)
        store = directory_of(controller.store)
        _store_program(store, objective)
        return JobRunner(
            store, controller, trial_timeout, poll_interval, plan.n_parallel, plan.gpus
        )
    if not callable(objective):
        raise ValueError(
            f"The objective must be a function of the params, or a Program, not {objective!r}."
        )
    return FunctionRunner(
        controller,
        objective,
        n_parallel=plan.n_parallel,
        executor=_checked_executor(executor),
        timeout=trial_timeout,
        gpus=plan.gpus,
        on_report=on_report,
    )


def directory_of(store: Memory) -> Directory:
    if not isinstance(store, Directory):
        raise ValueError(
            "Jobs keep their results and logs in the study's directory, and this study has none. "
            "Make it with Study(..., directory=...)."
        )
    return store


def _warn_of_idle_gpus(plan: Plan) -> None:
    n_gpus = len(set(plan.gpus))
    if plan.n_parallel < n_gpus:
        _log.warning(
            "n_parallel is %d, so some of the %d GPUs stay idle; raise it to use them all.",
            plan.n_parallel,
            n_gpus,
        )


def _check_for_trainable(job: Trainable, plan: Plan, executor: Executor | None) -> None:
    if plan.total_cost is not None and job.cost is None:
        raise ValueError(
            "total_cost needs the cost of a step. Give Trainable(..., cost=lambda params: flops), "
            "or limit the time with total_time."
        )
    if executor is not None or plan.gpus:
        raise ValueError(
            "A Trainable runs in this process, on all of JAX's devices. Leave out executor and "
            "gpus, and choose devices with CUDA_VISIBLE_DEVICES or jax.default_device."
        )


def _check_for_program(program: Program, plan: Plan, executor: Executor | None) -> None:
    if executor is not None:
        raise ValueError("A Program runs where its `runner` says; leave out the executor.")
    if plan.gpus and program.runner in ("slurm", "sge"):
        raise ValueError(
            f"gpus names this machine's GPUs, and {program.runner} chooses those of a job. "
            "Ask for one in the runner's options, such as --gres=gpu:1."
        )


def _checked_executor(executor: Executor | None) -> Executor | None:
    if executor is None:
        return None
    if not callable(getattr(executor, "submit", None)):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. For a number of "
            "worker processes, give n_parallel."
        )
    # A Dask client's futures are of its own kind, and its executor's are the standard ones.
    get_executor = getattr(executor, "get_executor", None)
    return get_executor() if get_executor else executor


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
