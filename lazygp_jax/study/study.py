"""The study: the one place where trials are asked for and told."""

from __future__ import annotations

import contextlib
import dataclasses
import numbers
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, overload

import numpy as np

from lazygp_jax.search import design, options
from lazygp_jax.search.history import KernelFit
from lazygp_jax.search.space import Params, Space
from lazygp_jax.search.strategy import Strategy, Suggestion
from lazygp_jax.study import loop, outcome
from lazygp_jax.study.record import Event, Record
from lazygp_jax.study.trial import Prediction, Recommendation, Trial

_SIGNS = {"minimize": 1, "maximize": -1}


class Study:
    """A search for the params that minimise or maximise an objective.

    Args:
        space: a dict from names to `Float`, `Int`, `Categorical` or `Ordinal`.
        direction: "minimize" or "maximize".
        seed: the same seed and the same results give the same trials. None draws one.
        preset: "default", or a paper's method: "lazy_paper", "thesis" or "accsmbo".
        **settings: changes to the preset, such as `lag`, `kernel`, `device` or `dtype`.
    """

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        direction: str,
        seed: int | None = None,
        preset: str = "default",
        **settings: Any,
    ) -> None:
        if direction not in _SIGNS:
            raise ValueError(f"direction must be 'minimize' or 'maximize', not {direction!r}.")
        if seed is not None and not (isinstance(seed, numbers.Integral) and seed >= 0):
            raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
        self.space, self.direction = Space(space), direction
        self.seed = secrets.randbits(32) if seed is None else int(seed)
        self._strategy = Strategy(self.space, options.resolve(preset, **settings), self.seed)
        self._record = Record(self.space, _SIGNS[direction])
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __repr__(self) -> str:
        return f"Study({list(self.space)}, {self.direction!r}, {len(self._record.trials)} trials)"

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[Record]:
        """Sole use of the up-to-date record."""
        with self._lock:
            yield self._record

    def _commit(self, *events: Event) -> None:
        known = len(self._record.events)
        try:
            for event in events:
                self._record.apply(event)
        except KeyboardInterrupt:  # it may have come halfway through an event
            whole = [*self._record.events[:known], *events]
            self._record = Record(self.space, self._record.sign, whole)
            raise

    @property
    def trials(self) -> list[Trial]:
        """Every trial, oldest first."""
        with self._transaction() as record:
            return list(record.trials.values())

    @property
    def best(self) -> Trial:
        """The trial with the best observed value. With noise, see `recommend`."""
        with self._transaction() as record:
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
        with self._transaction() as record:
            left = record.history.untried(n) + len(record.enqueued)
            if left < n:
                raise design.SpaceExhausted(
                    f"Asked for {n}, but {left} of the space's {self.space.size} points are neither "
                    "tried nor running. Widen the space, or enqueue a point to repeat it."
                )
            trials: list[Trial] = []
            while len(trials) < n:
                trials += [self._start(found) for found in self._next(record, n - len(trials))]
            return trials

    def _next(self, record: Record, at_most: int) -> list[Suggestion]:
        history = record.history
        if record.enqueued and len(record.enqueued[0]) == len(self.space):
            return [Suggestion(record.enqueued[0], "enqueued")]
        if record.to_retry and not record.enqueued:
            return [Suggestion(next(iter(record.to_retry.values())), "retry")]
        if self._strategy.uses_model(history):
            fit = self._strategy.current_fit(history)
            if fit is not history.fit:
                self._commit({"op": "fit", "time": time.time(), **dataclasses.asdict(fit)})
        found = self._strategy.suggest(history, record.next_id, at_most)
        if record.enqueued:
            return [Suggestion(found[0].params | record.enqueued[0], "enqueued")]
        return found

    def _start(self, suggestion: Suggestion) -> Trial:
        params, origin, forecast = suggestion
        trial_id = self._record.next_id
        event = {
            "op": "ask",
            "id": trial_id,
            "time": time.time(),
            "params": params,
            "origin": origin,
        }
        if forecast is not None and np.isfinite(forecast).all():
            event["prediction"] = {
                k: float(v) for k, v in self._in_units(forecast)._asdict().items()
            }
        self._commit(event)
        return self._record.trials[trial_id]

    def _in_units(self, loss_quantiles: np.ndarray) -> Prediction[np.ndarray]:
        sign = self._record.sign
        lower, median, upper = (sign * loss_quantiles.T)[::sign]
        return Prediction(median, lower, upper)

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
        with self._transaction() as record:
            running = self._running(record, trial)
            now = time.time()
            ending["run_time"] = max(
                now - running.created_at if run_time is None else run_time, 0.0
            )
            self._commit({"op": "tell", "id": running.id, "time": now, **ending})
            return running

    @staticmethod
    def _running(record: Record, trial: Trial | int) -> Trial:
        trial_id = trial.id if isinstance(trial, Trial) else trial
        own = record.trials.get(trial_id) if isinstance(trial_id, numbers.Integral) else None
        if own is None or (isinstance(trial, Trial) and trial.params != own.params):
            raise ValueError(f"{trial!r} is not a trial of this study; pass what ask() returned.")
        if own.state != "running":
            raise ValueError(
                f"Trial {own.id} is already {own.state}, and stays so. "
                "Use add(params, value) to record another result at its point."
            )
        return own

    def add(self, params: Params, value: Any, *, grad: Mapping[str, Any] | None = None) -> Trial:
        """Record a result from elsewhere."""
        fields = {"params": self.space.accept(params), **outcome.fields(self.space, value, grad)}
        with self._transaction() as record:
            trial_id = record.next_id
            self._commit(
                {"op": "add", "id": trial_id, "time": time.time(), "origin": "added", **fields}
            )
            return record.trials[trial_id]

    def enqueue(self, params: Params) -> None:
        """Have `ask` return these params next, even as a repeat. Any left out are filled in."""
        accepted = self.space.accept(params, partial=True)
        with self._transaction():
            self._commit({"op": "enqueue", "time": time.time(), "params": accepted})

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
        x = self.space.encode([self.space.accept(params, outside=True) for params in points])
        with self._transaction() as record:
            fit = self._fit_for_queries(record)
            return self._in_units(self._strategy.model.inspect(record.history, fit, x)[0])

    def recommend(self) -> Recommendation:
        """The complete trial with the best predicted median, which discounts a lucky result."""
        complete = [trial for trial in self.trials if trial.state == "complete"]
        expected = self.predict([trial.params for trial in complete])
        i = int(np.argmin(self._record.sign * expected.median))
        return Recommendation(complete[i], complete[i].params, *(float(q[i]) for q in expected))
