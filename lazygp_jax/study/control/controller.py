"""The one place where it is decided what happens next. Runners emit events, and storage keeps them.

Choosing a trial can take a minute of compiling. So it works on a replica of the history, and holds
only the turn to choose, which no report or result waits for.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lazygp_jax.core.decisions import GoOn, Outlook, Pause, Resume, Start, Stop, Verdict
from lazygp_jax.core.events import Asked, Configured, Fitted, Resumed
from lazygp_jax.core.goal import Metrics
from lazygp_jax.core.history import History
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Prediction, Trial, short
from lazygp_jax.runners.jobs import tracking
from lazygp_jax.search.proposers.design import SpaceExhausted
from lazygp_jax.search.search import Search
from lazygp_jax.storage import results
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.control import endings, keep_best
from lazygp_jax.study.control.step_warnings import StepWarnings

Notes = Callable[[int], dict[str, Any]]  # from a new trial's id

_log = logging.getLogger(__name__)
_ENDED = Stop("the trial has ended")


class Controller:
    def __init__(self, store: Memory) -> None:
        self.store, self._step_warnings = store, StepWarnings()
        self.outlook = Outlook()  # a driver keeps it up to date
        self.heard: collections.deque[tuple[Trial, int, Metrics]] | None = None  # for a driver
        self._resolved: tuple[Settings, Search] | None = None
        self._replica: tuple[History, History] | None = None  # the original, and its replica

    @property
    def search(self) -> Search:
        """The parts, which are resolved anew only when the settings change."""
        settings, resolved = self.store.settings, self._resolved
        if resolved is None or resolved[0] is not settings:
            search = Search(settings.problem, settings.options, settings.seed)
            resolved = self._resolved = settings, search
        return resolved[1]

    def _replicate(self, history: History) -> History:
        earlier = self._replica[1] if self._replica and self._replica[0] is history else None
        self._replica = None  # Ctrl-C may leave the earlier one half updated
        self._replica = history, history.replica(earlier)
        return self._replica[1]

    @contextlib.contextmanager
    def modelling(self) -> Iterator[tuple[Search, History]]:
        """The parts and the history, to compute on while the study goes on."""
        with self.store.model_mutex:
            with self.store.reading() as record:
                found = self.search, self._replicate(record.history)
            yield found

    def ask(
        self, n: int, notes: Notes | None = None, into: list[Trial] | None = None
    ) -> list[Trial]:
        """Resume or start n trials; fewer, if the outlook allows too few new ones.

        `into` gets each trial as it starts, so that the caller has them even after an error.
        """
        trials = [] if into is None else into
        with self.store.choosing():
            while len(trials) < n and (resumed := self._resume_next(notes)):
                trials.append(resumed)
            n_new = int(min(n - len(trials), self.outlook.new_trials))
            if self.outlook.agenda is not None:
                with self.store.transaction():
                    for start in self.outlook.agenda[:n_new]:
                        trials.append(self.start(start, notes))
                return trials
            if n_new:
                with self.store.transaction(tidy=False) as record:
                    self._check_room(record, n_new)
                self.search.check()
            wanted = len(trials) + n_new
            while len(trials) < wanted:
                self._start_next(wanted - len(trials), notes, trials)
        return trials

    def _resume_next(self, notes: Notes | None) -> Trial | None:
        """A run that was interrupted, or else one that the scheduler prefers to a new one."""
        outlook = self.outlook
        with self.store.transaction() as record:
            if record.history.paused and self.store.path:
                saving = {trial.id for trial in tracking.still_saving(self.store.path, record)}
                outlook = dataclasses.replace(outlook, busy=outlook.busy | saving)
            chosen = next((Resume(i) for i in record.interrupted if i not in outlook.busy), None)
            if not (chosen or (record.enqueued and outlook.new_trials)) and outlook.agenda is None:
                if record.history.paused and not record.room(1):
                    outlook = dataclasses.replace(outlook, new_trials=0)
                chosen = self.search.scheduler.resume(record.history, outlook)
            if chosen is None:
                return None
            noted = notes(chosen.trial_id) if notes else {}
            self.store.commit(Resumed(id=chosen.trial_id, time=time.time(), notes=noted))
            return self.store.record.trials[chosen.trial_id]

    def _check_room(self, record: Record, n: int) -> None:
        if n and record.space.size == 0:
            raise ValueError(
                "No point of the space meets the constraints "
                f"{list(self.store.settings.constraints)}. Loosen them, or widen the space."
            )
        if (left := record.room(n)) < n:
            raise SpaceExhausted(
                f"Asked for {n}, but {left} of the space's {record.space.size} points are neither "
                "tried nor running. Widen the space, or enqueue a point to repeat it."
            )

    def _start_next(self, at_most: int, notes: Notes | None, trials: list[Trial]) -> None:
        store = self.store
        with store.transaction(tidy=False) as record:
            if waiting := _waiting(record):
                trials.append(self.start(waiting, notes))
                return
            store.commit()  # a change of options drops the fit, so it must be recorded first
            search, history, premises = self.search, self._replicate(record.history), _basis(record)
        recorded, (_, trial_id, given) = history.fit, premises
        found = search.propose(history, trial_id, 1 if given is not None else at_most, given)
        with store.transaction(tidy=False) as record:
            if self.search is not search or _basis(record) != premises:
                return
            if history.fit and history.fit is not recorded:
                store.commit(Fitted(fit=history.fit, time=time.time()))
            for start in found:
                if given is not None:
                    start = dataclasses.replace(start, origin="enqueued")
                trials.append(self.start(start, notes))

    def start(self, start: Start, notes: Notes | None = None) -> Trial:
        """Record a new trial, inside a transaction."""
        record = self.store.record
        trial_id = record.next_id
        event = Asked(
            id=trial_id,
            time=time.time(),
            params=start.params,
            origin=start.origin,
            proposer=start.proposer,
            is_audit=start.is_audit,
            prediction=_prediction(start, record),
            notes=notes(trial_id) if notes else {},
        )
        self.store.commit(event)
        return self.store.record.trials[trial_id]

    def rehearse(self) -> Trial:
        """The trial that would be next, asked of a copy."""
        with self.store.reading() as record:
            settings = self.store.settings
            copy = Memory(settings, record.events + [Configured(settings=settings.plain())])
        return Controller(copy).ask(1)[0]

    def report(
        self,
        trial_id: int,
        steps: results.Steps,
        *,
        judge: bool = True,
        run_time: float | None = None,
    ) -> Verdict:
        """Add to a trial's curve, and say what its run should do.

        Without `judge`, the scheduler is not asked. `run_time` is for a trial that has queued.
        """
        with self.store.mutex:
            steps = self._from_the_first_value(trial_id, steps)
            if not results.report(self.store, trial_id, steps, run_time):
                return _ENDED
            record, scheduler = self.store.record, self.search.scheduler
            if self.heard is not None:
                trial, named = record.trials[trial_id], record.goal.named
                self.heard.extend((trial, each.step, named(each.value)) for each in steps)
            if trial_id in record.history.paused:
                return Pause(record.trials[trial_id].reason or "")
            if not (steps and trial_id in record.running) or self.store.read_only:
                return GoOn()
            curve = record.history.curves[trial_id]
            self._step_warnings.after_a_report(record.history, curve, can_stop=scheduler.can_stop)
            verdict = scheduler.judge(record.history, trial_id, self.outlook) if judge else GoOn()
            if not isinstance(verdict, GoOn):
                state = State.PAUSED if isinstance(verdict, Pause) else State.STOPPED
                verdict = type(verdict)(_explained(verdict, record.sign))
                self.finish(trial_id, Ending(state, reason=verdict.reason, run_time=run_time))
            return verdict

    def _from_the_first_value(self, trial_id: int, steps: results.Steps) -> list[Step]:
        """NaN before any number is no result yet, for as long as the scheduler has patience."""
        record = self.store.record
        if (trial := record.trials.get(trial_id)) is None:
            return list(steps)

        def is_pending(given: Step) -> bool:
            value = record.goal.named(given.value).get(record.goal.objectives[0], 0)
            if trial._curve and trial.step:  # it may have started again
                return math.isnan(value) and (given.step or 0) < trial._curve.steps[0]
            awaits = self.search.scheduler.awaits_a_value
            return math.isnan(value) and awaits(record.history, given.step, given.total)

        return list(itertools.dropwhile(is_pending, steps))

    def finish(self, trial_id: int, ending: Ending) -> None:
        """Record how a run ended. Of one that was told to end, only `ending` itself is news."""
        with self.store.transaction() as record:
            if (trial := record.trials.get(trial_id)) is None:
                return
            if ending.is_silent and trial._resumed_at and trial.step:
                ending = endings.from_its_last_report(trial, ending)
            if self.search.infers_best and endings.returns_its_best_step(record, trial, ending):
                self._keep_best_steps()
            if ending.was_told_to_end:
                return
            if ending.state == State.COMPLETE and (whole := endings.renumbered(record, trial)):
                results.report(self.store, trial_id, whole)
            results.finish(self.store, trial_id, ending)
            if self.search.scheduler.can_stop and ending.state == State.COMPLETE:
                self._step_warnings.after_a_result(self.store.record.history, record.full_run)

    def _keep_best_steps(self) -> None:
        settings = self.store.settings
        self.store.configure(settings.changed(chosen=settings.chosen | {"result": "best"}))
        _log.info("The objective returns its best step's value, so stopped runs count with theirs.")

    def prune(self) -> None:
        """Remove the folders that are not to be kept."""
        if self.search.keep_best:
            with self.store.reading() as record:
                keep_best.remove_other_folders(record, self.search.keep_best, self.outlook.busy)


def _prediction(start: Start, record: Record) -> Prediction[float] | None:
    forecast = start.forecast
    if forecast is None or not record.goal.is_single or not np.isfinite(forecast).all():
        return None
    return Prediction(*map(float, Prediction.of_losses(forecast, record.sign)))


def _waiting(record: Record) -> Start | None:
    """A point that needs no search: one that was enqueued whole, or one that was lost."""
    if record.enqueued:
        is_whole = record.space.is_complete(record.enqueued[0])
        return Start(record.enqueued[0], "enqueued") if is_whole else None
    return Start(next(iter(record.to_retry.values())), "retry") if record.to_retry else None


def _basis(record: Record) -> tuple[History, int, Any]:
    """If any of this changes while a trial is being chosen, it is chosen again."""
    return record.history, record.next_id, record.enqueued[0] if record.enqueued else None


def _explained(verdict: Stop | Pause, sign: int) -> str:
    if not verdict.forecast:
        return verdict.reason
    median, lower, upper = map(short, Prediction.of_losses(np.array(verdict.forecast), sign))
    return (
        f"{verdict.reason}: forecast {median} (95%: {lower} to {upper}), "
        f"to beat {short(sign * verdict.to_beat)}"
    )
