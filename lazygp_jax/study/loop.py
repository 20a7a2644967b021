"""The optimisation loop: keep trials running, and tell each result as soon as it comes."""

from __future__ import annotations

import concurrent.futures
import contextlib
import math
import numbers
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, Any, NamedTuple

from lazygp_jax.search.design import SpaceExhausted
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import outcome
from lazygp_jax.storage.trial import Trial
from lazygp_jax.study import executors

if TYPE_CHECKING:
    from lazygp_jax.study.study import Study

FAILURES_BEFORE_STOPPING = 5


class ObjectiveError(RuntimeError):
    """The first trials all raised or were lost, so the objective itself is probably broken."""


class _Evaluation(NamedTuple):
    returned: Any
    seconds: float
    error: str | None = None
    trace: str | None = None


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def _evaluate(objective: Callable[[Params], Any], params: Params, label: str) -> _Evaluation:
    """Runs in the worker, and catches there, so that a future raises only if the worker is gone.

    `label` makes each call unique: Dask would otherwise answer a repeated point from its cache.
    """
    start = time.monotonic()
    try:
        return _Evaluation(outcome.detached(objective(params)), time.monotonic() - start)
    except Exception as error:
        seconds = time.monotonic() - start
        return _Evaluation(None, seconds, outcome.describe(error), traceback.format_exc())


class _Run:
    """The bookkeeping of one call to `optimize`."""

    def __init__(
        self, study: Study, objective: Callable[[Params], Any], executor: Executor
    ) -> None:
        self.study, self.objective, self.executor = study, objective, executor
        self.unfinished: dict[Trial, Future | None] = {}
        self.errors: list[str] = []
        self.has_worked = any(trial.state == "complete" for trial in study.trials)

    @property
    def hopeless(self) -> bool:
        return not self.has_worked and len(self.errors) >= FAILURES_BEFORE_STOPPING

    def start(self, count: int) -> int:
        """Start `count` trials, or as many as the space has left."""
        for available in range(count, 0, -1):
            with contextlib.suppress(SpaceExhausted):
                trials = self.study.ask(available)
                break
        else:
            return 0
        self.unfinished |= dict.fromkeys(trials)
        for trial in trials:
            label = f"{trial.id}@{trial.created_at}"
            self.unfinished[trial] = self.executor.submit(
                _evaluate, self.objective, trial.params, label
            )
        return len(trials)

    def wait(self) -> list[Trial]:
        futures = [future for future in self.unfinished.values() if future]
        # A future that was cancelled while queued wakes no waiter, so look again now and then.
        concurrent.futures.wait(futures, 1, concurrent.futures.FIRST_COMPLETED)
        return self.collect()

    def collect(self) -> list[Trial]:
        done = {trial: f for trial, f in self.unfinished.items() if f and f.done()}
        for trial, future in done.items():
            with self._still_awaited(trial) as awaited:
                if awaited:
                    self._tell(trial, future)
            del self.unfinished[trial]
        return list(done)

    @contextlib.contextmanager
    def _still_awaited(self, trial: Trial) -> Iterator[bool]:
        """Another process may have ended the trial or deleted it."""
        with self.study._store.transaction() as record:
            yield record.awaits(trial.id)

    def _tell(self, trial: Trial, future: Future) -> None:
        if future.cancelled():
            self.study.tell(trial, state="lost", reason="it was cancelled")
        elif error := future.exception():
            self.study.tell(trial, state="lost", reason=outcome.describe(error))
            self.errors.append("".join(traceback.format_exception(error)))
        else:
            self._tell_evaluation(trial, future.result())

    def _tell_evaluation(self, trial: Trial, evaluation: _Evaluation) -> None:
        returned, seconds, error, trace = evaluation
        if error is None:
            value, grad = returned if outcome.has_gradient(returned) else (returned, None)
            try:
                ending = outcome.fields(self.study.space, value)
            except ValueError as problem:
                error = trace = f"The objective's return value is unusable. {problem}"
            else:
                self.study.tell(trial, value, grad=self._usable(grad), run_time=seconds)
                self.has_worked |= ending["state"] == "complete"
                return
        self.study.tell(trial, state="failed", reason=error, run_time=seconds)
        self.errors.append(trace or error)

    def _usable(self, grad: Any) -> dict[str, float] | None:
        try:
            return None if grad is None else self.study.space.accept_gradient(grad)
        except ValueError as problem:  # the value may have cost days, so it is kept
            warnings.warn(f"A trial's gradient was dropped. {problem}", stacklevel=2)
            return None

    def abandon(self, reason: str) -> None:
        self.collect()
        for trial, future in self.unfinished.items():
            if future:
                future.cancel()
            with self._still_awaited(trial) as awaited:
                if awaited:
                    self.study.tell(trial, state="lost", reason=reason)


def _check_arguments(objective: Any, n_trials: Any, n_parallel: Any, timeout: Any) -> None:
    if not callable(objective):
        raise ValueError(f"The objective must be a function of the params, not {objective!r}.")
    if n_trials is None and timeout is None:
        raise ValueError("Say when to stop: give n_trials, timeout or both.")
    if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) >= 0):
        raise ValueError(f"timeout must be a number of seconds, not {timeout!r}.")
    check_count("n_trials", 0 if n_trials is None else n_trials, least=0)
    check_count("n_parallel", n_parallel, least=1)


def optimize(
    study: Study,
    objective: Callable[[Params], Any],
    n_trials: int | None,
    n_parallel: int,
    executor: Executor | None,
    timeout: float | None,
    callbacks: Sequence[Callable[[Study, Trial], Any]],
    progress: bool,
) -> None:
    from tqdm.auto import tqdm

    _check_arguments(objective, n_trials, n_parallel, timeout)
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    to_start = math.inf if n_trials is None else n_trials
    with contextlib.ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(executors.local(objective, n_parallel))
        bar = stack.enter_context(tqdm(total=n_trials, unit="trial", disable=not progress))
        run = _Run(study, objective, executor)
        try:
            while True:
                if time.monotonic() < deadline and not run.hopeless:
                    to_start -= run.start(int(min(n_parallel - len(run.unfinished), to_start)))
                if not run.unfinished:
                    break
                for trial in run.wait():
                    if run.has_worked:
                        bar.set_postfix_str(f"best {study.best.value:.6g}", refresh=False)
                    bar.update()
                    if any([_wants_stop(callback(study, trial)) for callback in callbacks]):
                        to_start = 0
        except Exception:
            # Trials that are under way cost too much to throw away for an error in a callback.
            while any(run.unfinished.values()):
                run.wait()
            raise
        finally:
            run.abandon("optimize was interrupted")
    if run.hopeless:
        raise ObjectiveError(
            f"The first {len(run.errors)} trials gave no result, so the study has stopped. "
            f"Mend the objective and call optimize again. The last error was:\n\n{run.errors[-1]}"
        )


def _wants_stop(answer: Any) -> bool:
    return outcome.detached(answer) is True
