"""The one place where it is decided what happens next. Runners emit events, and storage keeps them.

Choosing a trial can take a minute of compiling. So it works on a replica of the history, and holds
only the turn to choose, which no report or result waits for.
"""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.core.decisions import Outlook, Resume, Start, Verdict
from lazygp_jax.core.events import Asked, Configured, Fitted
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.runners.jobs import tracking
from lazygp_jax.search.proposers.design import SpaceExhausted
from lazygp_jax.search.search import WIDE, Search
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import results, trial_folders
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.control import cost_limit, keep_best, reports, resuming, turns, widening
from lazygp_jax.study.control.reserve import Reserve
from lazygp_jax.study.control.step_warnings import StepWarnings
from lazygp_jax.study.control.turns import Turn

Notes = Callable[[int], dict[str, Any]]  # from a new trial's id

_PLACES_PER_SPARE_POINT = 2  # a point that is chosen ahead lacks the results of that step


class _Resolved(NamedTuple):
    settings: Settings
    search: Search
    of_methods: dict[str, Search]  # in a comparison


class _Replica(NamedTuple):
    original: History
    copy: History


class _Premises(NamedTuple):
    """If any of these changes while a trial is being chosen, it is chosen again."""

    search: Search
    history: History
    trial_id: int
    given: Params | None  # an enqueued point, whose other params are to be chosen


class Controller:
    def __init__(self, store: Memory) -> None:
        self.store = store
        self.outlook = Outlook()  # a driver keeps it up to date
        self.objective: str | None = None  # the name of what runs the trials, while a driver does
        self.heard: reports.Heard | None = None  # for a driver
        self.noticed: set[str] = set()  # what `optimize` has said as it ended
        self.step_warnings = StepWarnings()
        self._resolved: _Resolved | None = None
        self._replicas: dict[str, _Replica] = {}  # by method
        self._reserve = Reserve()

    def _parts(self) -> _Resolved:
        """They are resolved anew only when the settings change."""
        settings = self.store.settings
        resolved = self._resolved  # read once, as another thread may replace it
        if resolved is None or resolved.settings is not settings:
            search = Search(settings.problem, settings.options, settings.seed)
            resolved = _Resolved(settings, search, {})
            self._resolved = resolved
        return resolved

    @property
    def search(self) -> Search:
        return self._parts().search

    def _search_of(self, turn: Turn) -> Search:
        parts = self._parts()
        if turn.method is None:
            return parts.search
        method = repr(turn.method)
        if method not in parts.of_methods:
            own = turn.record.definition
            parts.of_methods[method] = Search(own.problem, own.options, own.seed)
        return parts.of_methods[method]

    def _replicate(self, history: History, method: Params | None = None) -> History:
        last = self._replicas.pop(repr(method), None)  # Ctrl-C may leave it half updated
        earlier = last.copy if last and last.original is history else None
        replica = _Replica(history, history.replica(earlier))
        self._replicas[repr(method)] = replica
        return replica.copy

    @contextlib.contextmanager
    def modelling(self) -> Iterator[tuple[Search, History]]:
        """The parts and the history, to compute on while the study goes on."""
        with self.store.model_mutex:
            with self.store.reading() as record:
                search = self.search
                history = self._replicate(record.history)
            yield search, history

    def ask(
        self, n: int, notes: Notes | None = None, into: list[Trial] | None = None
    ) -> list[Trial]:
        """Resume or start n trials; fewer, if the outlook allows too few new ones.

        `into` gets each trial as it starts, so that the caller has them even after an error.
        """
        trials = [] if into is None else into
        with self.store.choosing():
            while len(trials) < n:
                resumed = self._resume_next(notes)
                if resumed is None:
                    break
                trials.append(resumed)
            n_new = int(min(n - len(trials), self.outlook.new_trials))
            if self.outlook.agenda is not None:
                with self.store.transaction():
                    for start in self.outlook.agenda[:n_new]:
                        trials.append(self.start(start, notes))
            elif n_new:
                self._start_new(n_new, notes, trials)
        return trials

    def _resume_next(self, notes: Notes | None) -> Trial | None:
        with self.store.transaction() as record:
            chosen = self._next_to_resume(record)
            if chosen is None:
                return None
            trial = record.trials[chosen.trial_id]
            if not cost_limit.fits(self.outlook, record, trial.flat_params, trial._curve):
                return None
            noted = notes(chosen.trial_id) if notes else {}
            resuming.resume(self.store, trial, noted, self.objective)
            return self.store.record.trials[trial.id]

    def restart(self, trial_id: int, why: str) -> None:
        """For a runner that finds that a resumed trial cannot go on from its folder."""
        with self.store.transaction() as record:
            if trial_id in record.running:
                self.store.commit(resuming.restart(self.store, record.trials[trial_id], why))

    def _busy(self, record: Record) -> frozenset[int]:
        """The trials whose runs may still write to their folders."""
        if not (record.history.paused and self.store.path):
            return self.outlook.busy
        saving = tracking.still_saving(self.store.path, record)
        return self.outlook.busy | {trial.id for trial in saving}

    def _next_to_resume(self, record: Record) -> Resume | None:
        """A run that was interrupted, or else one that the scheduler prefers to a new one."""
        outlook = dataclasses.replace(self.outlook, busy=self._busy(record) | record.barred)
        for trial_id in record.interrupted:
            if trial_id not in outlook.busy:
                return Resume(trial_id)
        enqueued_can_start = record.enqueued and outlook.new_trials
        if enqueued_can_start or outlook.agenda is not None:
            return None
        if not record.history.paused:
            return None
        for turn in turns.to_resume(record, outlook):
            chosen = self.search.scheduler.resume(turn.record.history, turn.outlook)
            if chosen:
                return chosen
        return None

    def _start_new(self, n: int, notes: Notes | None, trials: list[Trial]) -> None:
        with self.store.transaction(tidy=False) as record:
            self._check_room(record, n)
        self.search.check()
        wanted = len(trials) + n
        while len(trials) < wanted:
            self._start_next(wanted - len(trials), notes, trials)

    def _check_room(self, record: Record, n: int) -> None:
        if record.space.size == 0:
            raise ValueError(
                "No point of the space meets the constraints "
                f"{list(self.store.settings.constraints)}. Loosen them, or widen the space."
            )
        left = record.room(n)
        if left < n:
            raise SpaceExhausted(
                f"Asked for {n}, but {left} of the space's {record.space.size} points are neither "
                "tried nor running. Widen the space, or enqueue a point to repeat it."
            )

    def _start_next(self, at_most: int, notes: Notes | None, trials: list[Trial]) -> None:
        """It starts none if the premises change while the search works."""
        store = self.store
        with store.transaction(tidy=False) as record:
            waiting = _waiting(record)
            if waiting:
                trials.append(self.start(waiting, notes))
                return
            store.commit()  # a change of options drops the fit, so it must be recorded first
            widening.widen(store)
            record = store.record
            premises = self._premises(record)
            outlook = cost_limit.with_cost_left(self.outlook, record)
            turn = turns.to_start(record, outlook, premises.given)
            search = self._search_of(turn)
            history = self._replicate(turn.record.history, turn.method)
            is_batched = self._is_batched(record)
        if outlook.cost <= 0:
            raise cost_limit.CostSpent
        recorded_fit = history.fit
        count = max(at_most // turn.n_sharing, 1) if premises.given is None else 1
        if is_batched:
            starts = self._reserve.take(search, history, premises.trial_id, count, outlook)
        else:
            starts = search.propose(history, premises.trial_id, count, premises.given, turn.outlook)
        with store.transaction(tidy=False) as record:
            if self._premises(record) != premises:
                return
            self._record_a_new_fit(history, recorded_fit, turn.method)
            for start in starts:
                if premises.given is not None:
                    start = dataclasses.replace(start, origin="enqueued")
                trials.append(self.start(start, notes))

    def _is_batched(self, record: Record) -> bool:
        is_open = not (record.enqueued or record.space.compared or self.outlook.agenda is not None)
        return self.outlook.width > 1 and is_open and self.search.can_batch

    def choose_ahead(self, n: int) -> None:
        """While a population makes a step that may free n places, find points for them."""
        outlook = self.outlook
        most = int(min(outlook.width // _PLACES_PER_SPARE_POINT, outlook.new_trials))
        count = most if outlook.width >= WIDE else min(n, most)  # more cost a wide one nothing
        if len(self._reserve) >= min(n, most):
            return
        with self.store.choosing():
            with self.store.transaction(tidy=False) as record:
                self.store.commit()  # as for any new trial
                if not (self._is_batched(record) and record.room(count) >= count):
                    return
                premises = self._premises(record)
                history = self._replicate(record.history)
            recorded_fit = history.fit
            with contextlib.suppress(SpaceExhausted):
                self._reserve.fill(premises.search, history, premises.trial_id, count, outlook)
            with self.store.transaction(tidy=False) as record:
                if self._premises(record) == premises:
                    self._record_a_new_fit(history, recorded_fit, None)

    def _record_a_new_fit(
        self, replica: History, recorded: KernelFit | None, method: Params | None
    ) -> None:
        if replica.fit and replica.fit is not recorded:
            self.store.commit(Fitted(fit=replica.fit, method=method, time=time.time()))

    def _premises(self, record: Record) -> _Premises:
        given = record.enqueued[0] if record.enqueued else None
        return _Premises(self.search, record.history, record.next_id, given)

    def start(self, start: Start, notes: Notes | None = None) -> Trial:
        """Record a new trial, inside a transaction."""
        record = self.store.record
        if not cost_limit.fits(self.outlook, record, start.params):
            raise cost_limit.CostSpent
        trial_id = record.next_id
        event = Asked(
            id=trial_id,
            time=time.time(),
            params=start.params,
            origin=start.origin,
            proposer=start.proposer,
            is_full_run=start.is_full_run,
            seed_of=start.seed_of,
            prediction=_prediction(start, record),
            notes=notes(trial_id) if notes else {},
            objective=self.objective if record.is_resumable else None,
        )
        trial_folders.vacate(self.store.root, [trial_id])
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
        return reports.report(self, trial_id, steps, judge=judge, run_time=run_time)

    def report_all(self, steps: Mapping[int, Step]) -> dict[int, Verdict]:
        return reports.report_all(self, steps)

    def finish(self, trial_id: int, ending: Ending) -> None:
        reports.finish(self, trial_id, ending)

    def prune(self) -> None:
        """Remove the folders that are not to be kept. A paused run that loses its own is over."""
        count = self.search.keep_best
        if not count:
            return
        if self.store.record.history.paused:
            with contextlib.suppress(OSError):  # on a full disk, removing the others matters most
                self._stop_spare_pauses(count)
        with self.store.reading() as record:
            keep_best.remove_other_folders(record, count, self._busy(record))

    def _stop_spare_pauses(self, count: int) -> None:
        with self.store.transaction() as record:
            for trial in keep_best.spare_pauses(record, count, self._busy(record)):
                self.finish(trial.id, keep_best.ending_of(trial))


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
    if record.to_retry:
        oldest = next(iter(record.to_retry.values()))
        return Start(oldest, "retry")
    return None
