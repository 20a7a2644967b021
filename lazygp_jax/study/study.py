"""`Study`: all that a user does with a study. The work is done in control/, analysis/ and loop/."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Literal, overload

from lazygp_jax.core.trial import Prediction, Recommendation, Trial
from lazygp_jax.search import conflicts, options
from lazygp_jax.search.parts import Method
from lazygp_jax.search.search import Search
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import plain
from lazygp_jax.storage import arms, creation
from lazygp_jax.storage.directory import Directory
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study import arguments
from lazygp_jax.study.analysis import (
    answer,
    extrapolation,
    forecasts,
    frames,
    notices,
    predictor,
    scaling,
    snapshot,
)
from lazygp_jax.study.analysis.confirmation import Confirmation
from lazygp_jax.study.analysis.snapshot import Snapshot
from lazygp_jax.study.analysis.standings import Comparison
from lazygp_jax.study.arguments import UNSET
from lazygp_jax.study.control import added_results, edits, told_results
from lazygp_jax.study.control.controller import Controller
from lazygp_jax.study.control.lookup import own_trial
from lazygp_jax.study.loop import confirm, optimize, plan
from lazygp_jax.study.loop.jobs import StudyJobs
from lazygp_jax.study.loop.plan import check_count
from lazygp_jax.study.loop.runners import Objective, directory_of

OnStep = Callable[["Study", Trial, int, dict[str, float]], Any]


class Study:
    """A search for the params that minimise or maximise an objective.

    A setting that is left out, `UNSET`, keeps its stored value, or has its default in a new study.

    Args:
        space: a dict from names to `Float`, `Int`, `Categorical`, `Ordinal` or `Scale`. It may be
            nested.
        direction: "minimize" or "maximize", or a dict that gives one for each metric to tune.
        constraints: expressions over params and metrics, such as "latency <= 20".
        thresholds: with several objectives, the value of each beyond which nothing is of interest.
        seed: the same seed and the same results give the same trials. None draws one.
        directory: where to keep the study. One that is there already is resumed, and keeps the
            arguments that are left out here.
        prior: good params from earlier work: dicts, which may be partial, and earlier studies.
        preset: "default", or a paper's method: "lazy_paper", "thesis" or "accsmbo". Or a list
            of parts, such as `presets.default().without("escape")`.
        max_steps: the steps of a full run. Giving it turns early stopping on. Default: None.
        stopping: the rule that stops runs: "model", "halving", "median", "none", or a function of
            a curve and the history. None and False mean "none". Default: "model".
        grace_steps: no rule stops a run in this many first steps. Default: 0.
        resumable: the objective goes on from its folder, so runs can be paused. Default: False.
        result: whether a run's result is its "last" or its "best" step. "auto" follows what the
            objective returns. Default: "auto".
        keep_best: keep only the folders of this many best trials. None keeps all. Default: None.
        repeats: the search may run params again on a new seed. Default: False.
        compare: a categorical parameter, or a list of them, whose values are methods to tune
            equally and compare. Default: None.
        **settings: changes to the preset's method, such as `kernel`, `acquisition` or `device`.
    """

    _store: Memory

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        direction: str | Mapping[str, str],
        constraints: Sequence[str] | None = None,
        thresholds: Mapping[str, float] | None = None,
        seed: int | None = None,
        directory: str | os.PathLike[str] | None = None,
        prior: Iterable[Params | Study] | None = None,
        preset: str | Method | None = None,
        max_steps: int | None = UNSET,
        stopping: str | Callable[..., Any] | Literal[False] | None = UNSET,
        grace_steps: int = UNSET,
        resumable: bool = UNSET,
        result: Literal["auto", "last", "best"] = UNSET,
        keep_best: int | None = UNSET,
        repeats: bool = UNSET,
        compare: str | Sequence[str] | None = UNSET,
        **settings: Any,
    ) -> None:
        chosen = arguments.named(
            max_steps=max_steps,
            stopping=stopping,
            grace_steps=grace_steps,
            resumable=resumable,
            result=result,
            keep_best=keep_best,
            repeats=repeats,
            compare=compare,
            **settings,
        )
        preset, chosen = options.unpacked(preset, chosen)
        optional = {
            "seed": seed,
            "preset": preset,
            "prior": prior,
            "constraints": constraints,
            "thresholds": thresholds,
        }
        self._store = arguments.store(space, direction, directory, chosen, optional, Study)
        in_use = self._store.settings
        conflicts.warn_of_unread(in_use.preset, chosen, in_use.problem)

    @classmethod
    def load(
        cls, directory: str | os.PathLike[str], *, read_only: bool = False, **parts: Any
    ) -> Study:
        """Open a stored study, whether Python or the `lazygp` command made it.

        Args:
            read_only: write nothing, take no lock, and run the model on the CPU.
            **parts: your own `kernel`, `acquisition`, `strategy` or `stopping`, if it had them.
        """
        arguments.check_parts(parts)
        return cls._on(Directory(directory, read_only=read_only, parts=parts))

    @classmethod
    def create(cls, directory: str | os.PathLike[str], settings: Settings) -> Study:
        """Make a stored study with another's `settings`. FileExistsError if one is there."""
        conflicts.warn_of_unread(settings.preset, settings.chosen, settings.problem)
        return cls._on(creation.create(directory, settings, None))

    @classmethod
    def _on(cls, store: Memory) -> Study:
        study = cls.__new__(cls)
        study._store = store
        return study

    def __repr__(self) -> str:
        return f"Study({list(self.space)}, {self.direction!r}, {len(self._record.trials)} trials)"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_controller"}

    @functools.cached_property
    def _controller(self) -> Controller:
        return Controller(self._store)

    @property
    def _record(self) -> Record:
        return self._store.record

    @property
    def _search(self) -> Search:
        return self._controller.search

    # What defines it

    @property
    def space(self) -> Space:
        return self._store.settings.space

    @property
    def direction(self) -> Any:
        """As it was given: "minimize", "maximize", or a dict of them."""
        return self._store.settings.direction

    @property
    def objectives(self) -> tuple[str, ...]:
        """The names of the metrics that are tuned. A bare direction tunes "value"."""
        return self._store.settings.goal.objectives

    @property
    def constraints(self) -> list[str]:
        return list(self._store.settings.constraints)

    @property
    def thresholds(self) -> dict[str, float]:
        return dict(self._store.settings.goal.thresholds)

    @property
    def max_steps(self) -> int | None:
        return self._store.settings.options.max_steps

    @property
    def seed(self) -> int:
        return self._store.settings.seed

    @property
    def directory(self) -> Path | None:
        return self._store.path

    @property
    def settings(self) -> Settings:
        """All that defines the study. `settings.plain()` gives it as JSON values."""
        with self._store.reading():
            return self._store.settings

    @property
    def version(self) -> str:
        """A text that changes whenever the trials or the settings do."""
        with self._store.reading():
            return self._store.version

    # Running an objective

    def optimize(
        self,
        objective: Objective,
        n_trials: int | None = None,
        *,
        n_parallel: int = 1,
        executor: Executor | None = None,
        timeout: float | str | None = None,
        callbacks: Sequence[Callable[[Study, Trial], Any]] = (),
        progress: bool = True,
        total_trials: int | None = None,
        total_steps: int | None = None,
        total_time: float | str | None = None,
        trial_timeout: float | str | None = None,
        gpus: Sequence[int] | None = None,
        poll_interval: float | None = None,
        on_step: OnStep | Sequence[OnStep] = (),
        total_cost: float | None = None,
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
            total_cost: the same for the `cost` that they report. No run starts that is expected to
                overshoot it.
            trial_timeout: seconds or a duration, after which a trial is ended, and fails.
            gpus: the GPUs to share out, one to each running trial.
            poll_interval: seconds between questions to a program's job scheduler.
            on_step: called here for each report, with the study, the trial, the step and a dict of
                its metrics.
        """
        limits = plan.Plan(
            n_trials=n_trials,
            timeout=plan.seconds("timeout", timeout),
            total_trials=total_trials,
            total_steps=total_steps,
            total_time=plan.time_limit("total_time", total_time),
            total_cost=plain(total_cost),
        )
        how = optimize.RunOptions(
            n_parallel=n_parallel,
            executor=executor,
            gpus=gpus,
            trial_timeout=trial_timeout,
            poll_interval=poll_interval,
            callbacks=callbacks,
            on_step=on_step,
            progress=progress,
        )
        optimize.run(self._controller, objective, limits, how, study=self)

    def confirm(
        self,
        objective: Objective,
        top: int = 3,
        seeds: int = 10,
        **how: Any,
    ) -> Confirmation | Comparison:
        """Run the `top` leaders on `seeds` fresh seeds each, to their end, and compare them.

        Called again with no other trial between, it runs only what is missing. With `compare`, it
        runs each method's leaders on the same seeds, and gives the `comparison`.

        Args:
            **how: `n_parallel`, `executor`, `gpus`, `trial_timeout`, `poll_interval`, `callbacks`,
                `on_step` or `progress`, as for `optimize`.
        """
        return confirm.run(self._controller, objective, top, seeds, how, study=self)

    @property
    def jobs(self) -> StudyJobs:
        """Starts, waits for and collects single jobs of a stored study's program."""
        return StudyJobs(directory_of(self._store), self._controller)

    # Asking and telling

    def suggest(self) -> Trial:
        """The trial that `ask` would start now. Nothing is started or stored."""
        return self._controller.rehearse()

    @overload
    def ask(self) -> Trial: ...
    @overload
    def ask(self, n: int) -> list[Trial]: ...
    def ask(self, n: int | None = None) -> Trial | list[Trial]:
        """Start a trial, or a list of n distinct ones. In a resumable study, any of them may be
        an earlier trial that is to go on after its `step`.

        Raises SpaceExhausted, and starts none, if a finite space has too few points left.
        """
        if n is None:
            return self.ask(1)[0]
        check_count("n", n, least=0)
        return self._controller.ask(n)

    def tell(
        self,
        trial: Trial | int,
        value: Any = None,
        *,
        grad: Mapping[str, Any] | None = None,
        state: str | None = None,
        reason: str | None = None,
        run_time: float | None = None,
    ) -> Trial:
        """End a running trial. A value that is NaN or infinite makes it a failed one.

        Args:
            value: a number, or a dict of metrics. If one that the study needs is missing, the
                error lists what came, and the trial keeps those and waits to be told again.
                By default, it is the trial's last report.
            grad: the value's derivatives by any of the Floats, in their own units.
            state, reason: "failed" if the params are to blame, "lost" if not, or "stopped" for a
                run that you have cut short yourself, and why.
            run_time: seconds spent on it; by default, the time since it was asked for.
        """
        return told_results.tell(
            self._controller, trial, value, grad=grad, state=state, reason=reason, run_time=run_time
        )

    def report(
        self,
        trial: Trial | int,
        step: int,
        value: Any,
        *,
        total: int | None = None,
        cost: float | None = None,
    ) -> bool:
        """Record a running trial's result so far. True means that it is stopped or paused.

        Args:
            step: counts from 1. One that goes back replaces the later ones.
            value: a number, or a dict of metrics. NaN or infinity fails the trial, though NaN
                before any number is only no result yet.
            total: how many steps this run has, if that is not `max_steps`.
            cost: the run's cost so far, in a unit of your own.
        """
        return told_results.report(self._controller, trial, step, value, total=total, cost=cost)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads and processes from writing, so that several calls act as one."""
        store = self._store
        access = store.reading if store.read_only else store.transaction
        with store.choosing(), access():
            yield

    # Editing

    def add(self, params: Params, value: Any, *, grad: Mapping[str, Any] | None = None) -> Trial:
        """Record a result from elsewhere: a number, or a dict of metrics."""
        return added_results.add(self._store, {"params": params, "value": value, "grad": grad})

    def add_all(
        self, results: Iterable[Mapping[str, Any]], *, outside: bool = False
    ) -> list[Trial]:
        """Import many results, all or none.

        Args:
            results: dicts of `params`, what `tell` takes, and maybe `metrics`, `curve`,
                `started`, `finished` and `notes`.
            outside: also take numbers that lie outside their ranges.
        """
        return added_results.add_all(self._store, results, outside=outside)

    def enqueue(self, params: Params) -> None:
        """Have `ask` return these params next, even as a repeat. Any left out are filled in."""
        edits.enqueue(self._controller, params)

    def delete(self, trial: Trial | int) -> Trial:
        """Remove a trial and its log, and cancel its job. Its id is not used again."""
        return edits.delete(self._controller, trial)

    def clear(self) -> None:
        """Cancel all jobs, and remove all trials and their logs. The settings stay."""
        edits.clear(self._controller)

    def change_space(
        self,
        space: Mapping[str, Any],
        *,
        earlier: Params | None = None,
        constraints: Sequence[str] | None = None,
    ) -> None:
        """Go on in another space, and keep every trial as evidence.

        Args:
            space: the whole new space. A bare value fixes a parameter.
            earlier: for each new parameter, the value that the trials so far had.
            constraints: the whole new list, if it changes too.
        """
        edits.change_space(self._store, space, earlier, constraints)

    # What the trials show

    @property
    def trials(self) -> list[Trial]:
        """Every trial, oldest first."""
        with self._store.reading() as record:
            return list(record.trials.values())

    @property
    def steps_used(self) -> int:
        """The steps of all trials. A complete one that reported none counts as a full run."""
        with self._store.reading() as record:
            return record.steps_used

    @property
    def time_used(self) -> float:
        """The seconds for which all trials have run."""
        with self._store.reading() as record:
            return record.seconds_used

    @property
    def cost_used(self) -> float:
        """The sum of the costs that the trials have reported."""
        with self._store.reading() as record:
            return record.cost_used

    @property
    def best(self) -> Trial:
        """The feasible trial with the best single result. The answer is `recommend`.

        With a `Scale`, it is the best at the size nearest the target.
        """
        with self._store.reading() as record:
            if record.best is None:
                raise answer.why_no_best(self._store.settings, record)
            return record.best

    @property
    def best_so_far(self) -> Trial | None:
        """`best`, or None while there is none."""
        with self._store.reading() as record:
            return record.best

    @property
    def front(self) -> list[Trial]:
        """The feasible trials that no other beats in every objective, by the first objective."""
        with self._store.reading() as record:
            return record.front()

    def recommend(self, *, at: Mapping[str, float] | None = None) -> Recommendation:
        """The study's answer: params, their figure with its 95% interval, and a trial of theirs.

        It is the winner of `confirm`, or else the model's choice where seeds or sizes differ, or
        else the best result. Its `basis` says which.

        Args:
            at: with a `Scale`, other sizes than the targets, as in {"width": 4096}.
        """
        with self._store.reading() as record:
            if at is None and not record.space.scales:
                return answer.required(self._store.settings, record)
            sizes = scaling.sizes_of(record.space, at)
            found = answer.required(self._store.settings, record, sizes)
            for own in arms.or_the_whole(record):
                scaling.warn_if_misled(own)
            extrapolation.warn_if_far(record.history, [sizes])
            return found

    def comparison(self) -> Comparison:
        """With `compare`: each method's answer and budget, and how it stands to the leader."""
        from lazygp_jax.study.analysis import comparison  # it loads SciPy

        with self._store.reading() as record:
            return comparison.of(record)

    def scaling(self) -> scaling.Exponents:
        """How the best params move with each `Scale`: `scaling()["lr"]["width"]` is the exponent of
        a power law, with its 95% interval. Off a log scale, it is the change for a factor of e."""
        with self._store.reading() as record:
            return scaling.exponents(record)

    def predict(self, points: Sequence[Params]) -> Any:
        """The model's median and 95% interval for the noise-free objective at each point.

        That is a `Prediction` of arrays, or with several objectives a dict of one for each.
        """
        with self._controller.modelling() as (search, history):
            found = predictor.predict(self._store.settings, search, history, points)
            extrapolation.warn_if_far(history, predictor.accepted(history.space, points))
            return found

    def forecast(self, trial: Trial | int) -> Prediction[float] | None:
        """Where a full run of a running, paused or stopped trial would end, if it has a curve."""
        with self._store.reading() as record:
            return forecasts.forecast(record, self._search, own_trial(record, trial))

    def early_agreement(self) -> str:
        """A sentence on how well early values have predicted final ones; empty if too soon."""
        with self._store.reading() as record:
            return forecasts.early_agreement(record, self._search)

    def pressed_bounds(self) -> dict[str, str]:
        """The parameters whose "low" or "high" bound the best trials press against."""
        with self._store.reading() as record:
            return notices.pressed_bounds(record)

    def notices(self) -> list[str]:
        """A sentence of advice for each of `pressed_bounds`, and for any doubt about a `Scale`."""
        with self._store.reading() as record:
            return notices.of(record)

    def prior_trust(self) -> dict[str, float]:
        """How well each earlier study in the prior has predicted this one: near 1 if it is related,
        near 0 if it is not, and below 0 if its best params are poor here."""
        with self._controller.modelling() as (search, history):
            return predictor.prior_trust(self._store.settings, search, history)

    def snapshot(self, at: int | None = None, *, reuse: Snapshot | None = None) -> Snapshot:
        """A copy to look at: the study as it is now, or as it was when trial `at` was chosen.

        `reuse` is an earlier copy of the present, which is brought up to date if that is quicker.
        """
        return snapshot.take(self._store, at, reuse)

    def summary(self, *, within: float | None = None, latex: bool = False) -> str:
        """One page of Markdown: the answer, what mattered, whether to go on, and the method.

        Args:
            within: how far from the best still counts as good, in the objective's units. By
                default, a thirtieth of the way to a typical first result.
            latex: give the main table alone, in LaTeX.
        """
        from lazygp_jax.study.analysis import summary

        return summary.write(self.snapshot(), within, latex)

    def to_frame(self, *, steps: bool = False) -> Any:
        """A pandas DataFrame with a row for each trial, or with `steps` for each report."""
        return frames.of(self.trials, self.space, self.objectives[0], steps)
