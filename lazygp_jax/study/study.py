"""The study: the one place where trials are asked for and told."""

from __future__ import annotations

import numbers
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, overload

import numpy as np

from lazygp_jax.search.history import KernelFit
from lazygp_jax.search.strategy import Strategy
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import is_finite_number, plain
from lazygp_jax.storage import outcome, stores
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import checked
from lazygp_jax.storage.trial import Prediction, Recommendation, Trial
from lazygp_jax.study import asking, loop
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
        entries = () if prior is None else gather(Space(space), prior)
        given = checked(space, direction, seed, preset, settings, entries)
        if directory is None:
            self._store = stores.Memory(given)
            return
        optional = {"seed": seed, "preset": preset, "prior": prior}
        omitted = {name for name, value in optional.items() if value is None}
        self._store = stores.create(directory, given, omitted)

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> Study:
        """Open a stored study, whether Python or the `lazygp` command made it."""
        return cls._on(stores.Directory(directory))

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
        with self._store.reading() as record:
            if record.best is None:
                raise ValueError("No trial is complete yet, so there is no best one.")
            return record.best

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
        loop.check_count("n", n, least=0)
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
            running = self._running(record, trial)
            now = time.time()
            seconds = now - running.created_at if run_time is None else float(run_time)
            ending["run_time"] = max(seconds, 0.0)
            self._store.commit({"op": "tell", "id": running.id, "time": now, **ending})
            return running

    @staticmethod
    def _running(record: Record, trial: Trial | int) -> Trial:
        trial_id = trial.id if isinstance(trial, Trial) else trial
        own = record.trials.get(trial_id) if isinstance(trial_id, numbers.Integral) else None
        if own is None or (isinstance(trial, Trial) and trial.params != own.params):
            raise ValueError(f"{trial!r} is not a trial of this study; pass what ask() returned.")
        if not record.awaits(own.id):
            raise ValueError(
                f"Trial {own.id} is already {own.state}, and stays so. "
                "Use add(params, value) to record another result at its point."
            )
        return own

    def add(self, params: Params, value: Any, *, grad: Mapping[str, Any] | None = None) -> Trial:
        """Record a result from elsewhere."""
        fields = {"params": self.space.accept(params), **outcome.fields(self.space, value, grad)}
        with self._store.transaction() as record:
            trial_id = record.next_id
            self._store.commit(
                {"op": "add", "id": trial_id, "time": time.time(), "origin": "added", **fields}
            )
            return record.trials[trial_id]

    def enqueue(self, params: Params) -> None:
        """Have `ask` return these params next, even as a repeat. Any left out are filled in."""
        accepted = self.space.accept(params, partial=True)
        with self._store.transaction():
            self._store.commit({"op": "enqueue", "time": time.time(), "params": accepted})

    def optimize(
        self,
        objective: Callable[[Params], Any],
        n_trials: int | None = None,
        *,
        n_parallel: int = 1,
        executor: Executor | None = None,
        timeout: float | None = None,
        callbacks: Sequence[Callable[[Study, Trial], Any]] = (),
        progress: bool = True,
    ) -> None:
        """Run `n_trials` more trials, or as many as start within `timeout` seconds.

        Args:
            objective: takes params, and returns a value or a pair of a value and its `grad`.
            n_parallel: how many trials to keep running, each in a process of its own.
            executor: runs the trials instead of those processes.
            callbacks: called after each trial. Once one returns True, no more trials start.
        """
        loop.optimize(self, objective, n_trials, n_parallel, executor, timeout, callbacks, progress)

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
