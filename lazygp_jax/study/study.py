"""The study: the one place where trials are asked for and told."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, overload

from lazygp_jax.core import outcome, steps
from lazygp_jax.core.decisions import GoOn
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.jobs.tracking import Jobs
from lazygp_jax.search import conflicts
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import is_finite_number, plain
from lazygp_jax.storage import changes, creation, results, stores
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study import arguments
from lazygp_jax.study.control import added_results
from lazygp_jax.study.loop import optimize, plan
from lazygp_jax.study.loop.jobs import StudyJobs
from lazygp_jax.study.tuning import StudyTuning


class Study(StudyTuning):
    """A search for the params that minimise or maximise an objective.

    Args:
        space: a dict from names to `Float`, `Int`, `Categorical` or `Ordinal`. It may be nested.
        direction: "minimize" or "maximize", or a dict that gives one for each metric to tune.
        constraints: expressions over params and metrics, such as "latency <= 20".
        thresholds: with several objectives, the value of each beyond which nothing is of interest.
        seed: the same seed and the same results give the same trials. None draws one.
        directory: where to keep the study. One that is there already is resumed, and keeps the
            arguments that are left out here.
        prior: good params from earlier work: dicts, which may be partial, and earlier studies.
        preset: "default", or a paper's method: "lazy_paper", "thesis" or "accsmbo".
        **settings: changes to the preset, such as `kernel` or `device`. `max_steps`, the length
            of a full run, turns early stopping on, which `grace_steps` and `stopping` adjust.
    """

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
        preset: str | None = None,
        **settings: Any,
    ) -> None:
        optional: dict[str, Any] = {"seed": seed, "preset": preset, "prior": prior}
        optional |= {"constraints": constraints, "thresholds": thresholds}
        self._store = arguments.store(space, direction, directory, settings, optional)
        conflicts.warn_of_unread(
            self._store.settings.preset, settings, self._store.settings.problem
        )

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
        return cls._on(stores.Directory(directory, read_only=read_only, parts=parts))

    @classmethod
    def create(cls, directory: str | os.PathLike[str], settings: Settings) -> Study:
        """Make a stored study with another's `settings`. FileExistsError if one is there."""
        conflicts.warn_of_unread(settings.preset, settings.chosen, settings.problem)
        return cls._on(creation.create(directory, settings, None))

    @classmethod
    def _on(cls, store: stores.Memory) -> Study:
        study = cls.__new__(cls)
        study._store = store
        return study

    @property
    def jobs(self) -> StudyJobs:
        """Starts, waits for and collects single jobs of a stored study's program."""
        return StudyJobs(optimize.directory_of(self._store), self._controller)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads and processes from writing, so that several calls act as one."""
        store = self._store
        with store.choosing(), store.reading() if store.read_only else store.transaction():
            yield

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
        plan.check_count("n", n, least=0)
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
        if value is None and state in (None, State.COMPLETE):
            value = self._last_report(trial)
        ending = outcome.fields(self.space, value, grad, state, reason)
        if run_time is not None and not is_finite_number(plain(run_time)):
            raise ValueError(f"run_time must be a number of seconds, not {run_time!r}.")
        with self._store.transaction() as record:
            own = self._running(record, trial)
            with self._keeping(own, ending.get("metrics")):
                ending = record.goal.judge(ending, own.metrics)
            seconds = results.elapsed(own) if run_time is None else float(run_time)
            self._controller.finish(own.id, ending | {"run_time": max(seconds, 0.0)})
            self._controller.prune()
            return own

    def _last_report(self, trial: Trial | int) -> Any:
        with self._store.reading() as record:
            own = self._own(record, trial)
            return (own.metrics or own.curve[-1][1]) if own.step else None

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
        given = steps.checked(steps.Step(value, steps.checked_step(step), total, cost))
        result = given.value
        with self._store.transaction(tidy=False) as record:
            own = self._own(record, trial)
            if own.state == State.COMPLETE:
                self._running(record, own)
            with self._keeping(own, isinstance(result, dict) and outcome.stored(result)):
                record.goal.check(record.goal.named(result), record.goal.objectives[:1])
            return self._controller.report(own.id, [given]) != GoOn()

    @contextlib.contextmanager
    def _keeping(self, trial: Trial, metrics: Any) -> Iterator[None]:
        """Store the metrics that came, if the result is refused for lack of another."""
        try:
            yield
        except ValueError:
            if metrics and self._record.awaits(trial.id):
                self._store.commit({"op": "metrics", "id": trial.id, "metrics": metrics})
            raise

    def _running(self, record: Record, trial: Trial | int) -> Trial:
        own = self._own(record, trial)
        if not record.awaits(own.id):
            raise ValueError(
                f"Trial {own.id} is already {own.state}, and stays so. "
                "Use add(params, value) to record another result at its point."
            )
        return own

    def add(self, params: Params, value: Any, *, grad: Mapping[str, Any] | None = None) -> Trial:
        """Record a result from elsewhere: a number, or a dict of metrics."""
        result = {"params": params, "value": value, "grad": grad}
        return self._add([added_results.event(self.settings, result, "added", outside=False)])[0]

    def add_all(
        self, results: Iterable[Mapping[str, Any]], *, outside: bool = False
    ) -> list[Trial]:
        """Import many results, all or none.

        Args:
            results: dicts of `params`, what `tell` takes, and maybe `metrics`, `curve`,
                `started`, `finished` and `notes`.
            outside: also take numbers that lie outside their ranges.
        """
        events, settings = [], self.settings
        for index, result in enumerate(results):
            try:
                events.append(added_results.event(settings, result, "imported", outside=outside))
                if self.directory:
                    added_results.check_storable(events[-1].get("notes"))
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
            jobs = Jobs(self._store, self._controller)
            jobs.cancel([own])
            jobs.withdraw(own)
        else:
            with self._store.transaction():
                self._store.commit({"op": "delete", "id": own.id, "time": time.time()})
        return own

    def clear(self) -> None:
        """Cancel all jobs, and remove all trials and their logs. The settings stay."""
        store = self._store
        (Jobs(store, self._controller) if isinstance(store, stores.Directory) else store).clear()

    def enqueue(self, params: Params) -> None:
        """Have `ask` return these params next, even as a repeat. Any left out are filled in."""
        accepted = self.space.accept(params, partial=True)
        whole = self._search.complete(accepted, {}, 0) if self.space.constraints else accepted
        if broken := [each.text for each in self.space.constraints if not each.holds(whole)]:
            raise ValueError(f"{accepted} breaks the constraint {broken[0]!r}, so it is not run.")
        with self._store.transaction():
            self._store.commit({"op": "enqueue", "time": time.time(), "params": accepted})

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
        with self._store.transaction() as record:
            old = self._store.settings
            wanted = changes.with_space(old, space, earlier, constraints)
            try:
                new = changes.continued(old, wanted, record.events)
            except ValueError as error:
                raise ValueError(f"The space is unchanged, as {str(error).rstrip('.')}.") from None
            self._store.configure(new)
