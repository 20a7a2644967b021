"""The part of `Study` that runs an objective."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from lazygp_jax.core.trial import Trial
from lazygp_jax.runners import environment
from lazygp_jax.runners.jobs.program import Program
from lazygp_jax.runners.population.trainable import Trainable
from lazygp_jax.space.encoding import Params
from lazygp_jax.study.analysis import confirmation
from lazygp_jax.study.analysis.confirmation import Confirmation
from lazygp_jax.study.loop import optimize, plan
from lazygp_jax.study.view import StudyView

OnStep = Callable[[Any, Trial, int, dict[str, float]], Any]

_HOW_TO_RUN = {
    "n_parallel",
    "executor",
    "gpus",
    "trial_timeout",
    "poll_interval",
    "callbacks",
    "on_step",
    "progress",
}


class StudyTuning(StudyView):
    def optimize(
        self,
        objective: Callable[[Params], Any] | Program | Trainable,
        n_trials: int | None = None,
        *,
        n_parallel: int = 1,
        executor: Executor | None = None,
        timeout: float | str | None = None,
        callbacks: Sequence[Callable[[Any, Trial], Any]] = (),
        progress: bool = True,
        total_trials: int | None = None,
        total_steps: int | None = None,
        total_time: float | str | None = None,
        trial_timeout: float | str | None = None,
        gpus: Sequence[int] | None = None,
        poll_interval: float | None = None,
        on_step: OnStep | Sequence[OnStep] = (),
    ) -> None:
        """Run trials until one of the limits is reached, and wait for those that are running.

        Args:
            objective: a function of the params, a `Program` to run as jobs, or a `Trainable`.
            n_trials: how many more to start.
            n_parallel: how many trials to keep running, each in a process of its own. Those of a
                `Trainable` run in one `vmap`.
            executor: runs the trials instead of those processes.
            timeout: seconds, or a duration such as "4h", after which no more start.
            callbacks: called after each trial. Once one returns True, no more trials start.
            total_trials, total_steps: limits for the whole study, whoever runs its trials.
            total_time: the same for the time that its trials have run, as seconds or a duration.
            trial_timeout: seconds or a duration, after which a trial is ended, and fails.
            gpus: the GPUs to share out, one to each running trial.
            poll_interval: seconds between questions to a program's job scheduler.
            on_step: called here for each report, with the study, the trial, the step and a dict of
                its metrics.
        """
        limits = (n_trials, plan.seconds("timeout", timeout), total_trials, total_steps)
        self._run(
            objective,
            plan.Plan(*limits, total_time=plan.time_limit("total_time", total_time)),
            n_parallel=n_parallel,
            executor=executor,
            callbacks=callbacks,
            on_step=on_step,
            progress=progress,
            trial_timeout=trial_timeout,
            gpus=gpus,
            poll_interval=poll_interval,
        )

    def confirm(
        self,
        objective: Callable[[Params], Any] | Program | Trainable,
        top: int = 3,
        seeds: int = 10,
        **how: Any,
    ) -> Confirmation:
        """Run the `top` leaders on `seeds` fresh seeds each, to their end, and compare them.

        Called again with no other trial between, it runs only what is missing.

        Args:
            **how: `n_parallel`, `executor`, `gpus`, `trial_timeout`, `poll_interval`, `callbacks`,
                `on_step` or `progress`, as for `optimize`.
        """
        plan.check_count("top", top, least=1)
        plan.check_count("seeds", seeds, least=2)
        if unknown := how.keys() - _HOW_TO_RUN:
            raise ValueError(f"confirm takes {sorted(_HOW_TO_RUN)}, and not {min(unknown)!r}.")
        leaders = self._leaders().params
        with self._store.reading() as record:
            contest = confirmation.Round(record, leaders, top, seeds)
        # A lost run is made again, but not for ever.
        self._run(objective, plan.Plan(2 * top * seeds, agenda=contest.missing), **how)
        with self._store.reading() as record:
            return contest.result(record)

    def _run(
        self,
        objective: Callable[[Params], Any] | Program | Trainable,
        limits: plan.Plan,
        *,
        n_parallel: int = 1,
        executor: Executor | None = None,
        callbacks: Sequence[Callable[[Any, Trial], Any]] = (),
        progress: bool = True,
        trial_timeout: float | str | None = None,
        gpus: Sequence[int] | None = None,
        poll_interval: float | None = None,
        on_step: OnStep | Sequence[OnStep] = (),
    ) -> None:
        devices = () if gpus is None else tuple(environment.devices(gpus))
        optimize.run(
            self._controller,
            objective,
            dataclasses.replace(limits, n_parallel=n_parallel, gpus=devices),
            [functools.partial(call, self) for call in plan.functions(callbacks)],
            on_step=[functools.partial(call, self) for call in plan.functions(on_step, "on_step")],
            executor=executor,
            trial_timeout=plan.time_limit("trial_timeout", trial_timeout),
            poll_interval=poll_interval,
            progress=progress,
        )
