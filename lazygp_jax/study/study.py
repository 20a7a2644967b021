"""The study: the one place where trials are asked for and told."""

from __future__ import annotations

import contextlib
import numbers
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, overload

import numpy as np

from lazygp_jax.runners import environment
from lazygp_jax.runners.jobs import Jobs
from lazygp_jax.runners.program import Program
from lazygp_jax.search.history import KernelFit
from lazygp_jax.search.strategy import Strategy
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import is_finite_number, plain
from lazygp_jax.storage import outcome, results, stores
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings, checked
from lazygp_jax.storage.trial import Prediction, Recommendation, Trial
from lazygp_jax.study import adding, asking, running
from lazygp_jax.study.jobs import StudyJobs
from lazygp_jax.study.plan import Plan, check_count
from lazygp_jax.study.scheduler import Scheduler
from lazygp_jax.study.snapshot import Snapshot, take
from lazygp_jax.study.warm_start import gather


class Study:
    """A search for the params that minimise or maximise an objective.

    Args:
        space: a dict from names to `Float`, `Int`, `Categorical` or `Ordinal`.
        direction: "minimize" or "maximize".
        seed: the same seed and the same results give the same trials. None draws one.
        directory: where to keep the study. One that is there already is resumed, and keeps the
            seed, prior, preset and settings that are left out here.
        prior: good params from earlier work: dicts, which may be partial, and earlier studies.
        preset: "default", or a paper's method: "lazy_paper", "thesis" or "accsmbo".
        **settings: changes to the preset, such as `lag`, `kernel`, `device` or `dtype`.
    """

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        direction: str,
        seed: int | None = None,
        directory: str | os.PathLike[str] | None = None,
        prior: Iterable[Params | Study] | None = None,
        preset: str | None = None,
        **settings: Any,
    ) -> None:
        entries = () if prior is None else gather(Space(space), prior, Study)
        given = checked(space, direction, seed, preset, settings, entries)
        if directory is None:
            self._store = stores.Memory(given)
            return
        optional = {"seed": seed, "preset": preset, "prior": prior}
        omitted = {name for name, value in optional.items() if value is None}
        self._store = stores.create(directory, given, omitted)

    @classmethod
    def load(
        cls, directory: str | os.PathLike[str], *, read_only: bool = False, **parts: Any
    ) -> Study:
        """Open a stored study, whether Python or the `lazygp` command made it.

        Args:
            read_only: write nothing, take no lock, and run the model on the CPU.
            **parts: your own `kernel`, `acquisition`, `strategy` or `stopping`, if it had them.
        """
        return cls._on(stores.Directory(directory, read_only=read_only, parts=parts))

    @classmethod
    def create(cls, directory: str | os.PathLike[str], settings: Settings) -> Study:
        """Make a stored study with another's `settings`. FileExistsError if one is there."""
        return cls._on(stores.create(directory, settings, None))

    @classmethod
    def _on(cls, store: stores.Memory) -> Study:
        study = cls.__new__(cls)
        study._store = store
        return study

    def __repr__(self) -> str:
        return f"Study({list(self.space)}, {self.direction!r}, {len(self._record.trials)} trials)"

    @property
    def space(self) -> Space:
        return self._store.settings.space

    @property
    def direction(self) -> str:
        return self._store.settings.direction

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

    @property
    def jobs(self) -> StudyJobs:
        """Starts, waits for and collects single jobs of a stored study's program."""
        return StudyJobs(running.directory_of(self._store))

    @property
    def _record(self) -> Record:
        return self._store.record

    @property
    def _strategy(self) -> Strategy:
        return self._store.strategy

    @property
    def trials(self) -> list[Trial]:
        """Every trial, oldest first."""
        with self._store.reading() as record:
            return list(record.trials.values())

    @property
    def best(self) -> Trial:
        """The trial with the best observed value. With noise, see `recommend`."""
        if (best := self.best_so_far) is None:
            raise ValueError(
                "No trial is complete yet, so there is no best one. study.best_so_far gives None "
                "until there is."
            )
        return best

    @property
    def best_so_far(self) -> Trial | None:
        """`best`, or None while there is none."""
        with self._store.reading() as record:
            return record.best

    def snapshot(self, at: int | None = None) -> Snapshot:
        """A copy to look at: the study as it is now, or as it was when trial `at` was chosen."""
        return take(self._store, at)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads and processes from writing, so that several calls act as one."""
        with self._store.reading() if self._store.read_only else self._store.transaction():
            yield

    def suggest(self) -> Trial:
        """The trial that `ask` would start now. Nothing is started or stored."""
        return asking.rehearse(self._store)

    @overload
    def ask(self) -> Trial: ...
    @overload
    def ask(self, n: int) -> list[Trial]: ...
    def ask(self, n: int | None = None) -> Trial | list[Trial]:
        """Start a trial, or a list of n distinct ones.

        Raises SpaceExhausted, and starts none, if a finite space has too few points left.
        """
        if n is None:
            return self.ask(1)[0]
        check_count("n", n, least=0)
        with self._store.transaction():
            return asking.ask(self._store, n)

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
            grad: the value's derivatives by any of the Floats, in their own units.
            state, reason: "failed" if the params are to blame, or "lost" if not, and why.
            run_time: seconds spent on it; by default, the time since it was asked for.
        """
        ending = outcome.fields(self.space, value, grad, state, reason)
        if run_time is not None and not is_finite_number(plain(run_time)):
            raise ValueError(f"run_time must be a number of seconds, not {run_time!r}.")
        with self._store.transaction() as record:
            own = self._running(record, trial)
            seconds = time.time() - own.created_at if run_time is None else float(run_time)
            results.finish(self._store, own.id, ending | {"run_time": max(seconds, 0.0)})
            return own

    @staticmethod
    def _own(record: Record, trial: Trial | int) -> Trial:
        trial_id = trial.id if isinstance(trial, Trial) else trial
        own = record.trials.get(trial_id) if isinstance(trial_id, numbers.Integral) else None
        if own is None or (isinstance(trial, Trial) and trial.params != own.params):
            raise ValueError(f"{trial!r} is not a trial of this study; pass what ask() returned.")
        return own

    def _running(self, record: Record, trial: Trial | int) -> Trial:
        own = self._own(record, trial)
        if not record.awaits(own.id):
            raise ValueError(
                f"Trial {own.id} is already {own.state}, and stays so. "
                "Use add(params, value) to record another result at its point."
            )
        return own

    def add(self, params: Params, value: Any, *, grad: Mapping[str, Any] | None = None) -> Trial:
        """Record a result from elsewhere."""
        result = {"params": params, "value": value, "grad": grad}
        return self._add([adding.event(self.settings, result, "added", outside=False)])[0]

    def add_all(
        self, results: Iterable[Mapping[str, Any]], *, outside: bool = False
    ) -> list[Trial]:
        """Import many results, all or none.

        Args:
            results: dicts of `params`, what `tell` takes, `started`, `finished` and `notes`.
            outside: also take numbers that lie outside their ranges.
        """
        events, settings = [], self.settings
        for index, result in enumerate(results):
            try:
                events.append(adding.event(settings, result, "imported", outside=outside))
            except ValueError as error:
                raise ValueError(f"Result {index}: {error} Nothing was added.") from None
        return self._add(events)

    def _add(self, events: list[dict[str, Any]]) -> list[Trial]:
        with self._store.transaction() as record:
            numbered: list[dict[str, Any]] = [
                {"op": "add", "id": i} | e for i, e in enumerate(events, record.next_id)
            ]
            if numbered:
                self._store.commit(*numbered)
            return [record.trials[event["id"]] for event in numbered]

    def delete(self, trial: Trial | int) -> Trial:
        """Remove a trial and its log, and cancel its job. Its id is not used again."""
        with self._store.reading() as record:
            own = self._own(record, trial)
        if isinstance(self._store, stores.Directory):
            jobs = Jobs(self._store)
            jobs.cancel([own])
            jobs.withdraw(own)
        else:
            with self._store.transaction():
                self._store.commit({"op": "delete", "id": own.id, "time": time.time()})
        return own

    def clear(self) -> None:
        """Cancel all jobs, and remove all trials and their logs. The settings stay."""
        (Jobs(self._store) if isinstance(self._store, stores.Directory) else self._store).clear()

    def enqueue(self, params: Params) -> None:
        """Have `ask` return these params next, even as a repeat. Any left out are filled in."""
        accepted = self.space.accept(params, partial=True)
        with self._store.transaction():
            self._store.commit({"op": "enqueue", "time": time.time(), "params": accepted})

    def optimize(
        self,
        objective: Callable[[Params], Any] | Program,
        n_trials: int | None = None,
        *,
        n_parallel: int = 1,
        executor: Executor | None = None,
        timeout: float | None = None,
        callbacks: Sequence[Callable[[Study, Trial], Any]] = (),
        progress: bool = True,
        total_trials: int | None = None,
        total_steps: int | None = None,
        trial_timeout: float | None = None,
        gpus: Sequence[int] | None = None,
        poll_interval: float | None = None,
    ) -> None:
        """Run trials until one of the limits is reached, and wait for those that are running.

        Args:
            objective: a function of the params, or a `Program` to run as jobs.
            n_trials: how many more to start.
            n_parallel: how many trials to keep running, each in a process of its own.
            executor: runs the trials instead of those processes.
            timeout: seconds after which no more start.
            callbacks: called after each trial. Once one returns True, no more trials start.
            total_trials, total_steps: limits for the whole study, whoever runs its trials.
            trial_timeout: seconds after which a trial is ended, and fails.
            gpus: the GPUs to share out, one to each running trial.
            poll_interval: seconds between questions to a program's job scheduler.
        """
        devices = () if gpus is None else tuple(environment.devices(gpus))
        plan = Plan(n_trials, timeout, total_trials, total_steps, n_parallel, devices)
        store = self._store
        runner = running.runner_for(store, objective, plan, executor, trial_timeout, poll_interval)

        def after_trial(trial: Trial) -> bool:
            return any([outcome.detached(call(self, trial)) is True for call in callbacks])

        adopted = runner.running()
        Scheduler(store, runner, plan, after_trial, adopted=adopted, progress=progress).run()

    def _fit_for_queries(self, record: Record) -> KernelFit:
        """A query never records a fit, so looking at a study cannot change what it suggests."""
        if record.best is None:
            raise ValueError("The model needs at least one complete trial before it can predict.")
        return self._strategy.current_fit(record.history)

    def predict(self, points: Sequence[Params]) -> Prediction[np.ndarray]:
        """The model's median and 95% interval for the noise-free objective at each point."""
        if isinstance(points, Mapping):
            raise ValueError("predict takes a list of params; for one point, pass [params].")
        with self._store.reading() as record:
            x = self.space.encode([self.space.accept(params, outside=True) for params in points])
            fit = self._fit_for_queries(record)
            quantiles, _ = self._strategy.model.inspect(record.history, fit, x)
            return asking.in_units(quantiles, record.sign)

    def recommend(self) -> Recommendation:
        """The complete trial with the best predicted median, which discounts a lucky result."""
        complete = [trial for trial in self.trials if trial.state == "complete"]
        expected = self.predict([trial.params for trial in complete])
        i = int(np.argmin(self._record.sign * expected.median))
        return Recommendation(complete[i], complete[i].params, *(float(q[i]) for q in expected))
