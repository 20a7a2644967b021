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
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.core.decisions import GoOn, Outlook, Pause, Resume, Start, Stop, Verdict
from lazygp_jax.core.events import Asked, Configured, Fitted
from lazygp_jax.core.goal import Metrics
from lazygp_jax.core.history import History
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Prediction, Trial, short
from lazygp_jax.runners.jobs import tracking
from lazygp_jax.search.proposers.design import SpaceExhausted
from lazygp_jax.search.search import WIDE, Search
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import results, trial_folders
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.control import cost_limit, endings, keep_best, resuming, turns, widening
from lazygp_jax.study.control.reserve import Reserve
from lazygp_jax.study.control.step_warnings import StepWarnings
from lazygp_jax.study.control.turns import Turn

Notes = Callable[[int], dict[str, Any]]  # from a new trial's id

_log = logging.getLogger(__name__)
_INFERRED = {"result": "best", "result_is_inferred": True}
_PLACES_PER_SPARE_POINT = 2  # a point that is chosen ahead lacks the results of that step
_ENDED = Stop("the trial has ended")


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
        self.heard: collections.deque[tuple[Trial, int, Metrics]] | None = None  # for a driver
        self.noticed: set[str] = set()  # what `optimize` has said as it ended
        self._step_warnings = StepWarnings()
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
            if history.fit and history.fit is not recorded_fit:
                store.commit(Fitted(fit=history.fit, method=turn.method, time=time.time()))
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
                is_new = history.fit is not recorded_fit and self._premises(record) == premises
                if history.fit and is_new:
                    self.store.commit(Fitted(fit=history.fit, method=None, time=time.time()))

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
        """Add to a trial's curve, and say what its run should do.

        Without `judge`, the scheduler is not asked. `run_time` is for a trial that has queued.
        """
        with self.store.mutex:
            steps = self._from_the_first_value(trial_id, steps)
            if not results.report(self.store, trial_id, steps, run_time):
                return _ENDED
            known = self._after_a_report(trial_id, steps)
            if known or not judge:
                return known or GoOn()
            history = self.store.record.history
            verdict = self.search.scheduler.judge(history, trial_id, self.outlook)
            return self._carry_out(trial_id, verdict, run_time)

    def report_all(self, steps: Mapping[int, Step]) -> dict[int, Verdict]:
        """A step of each of many runs, by their ids. They are stored and judged together."""
        with self.store.mutex:
            kept = {each: self._from_the_first_value(each, [step]) for each, step in steps.items()}
            still_open = results.report_all(self.store, kept)
            verdicts: dict[int, Verdict] = {}
            for trial_id, own in kept.items():
                known = self._after_a_report(trial_id, own) if trial_id in still_open else _ENDED
                if known:
                    verdicts[trial_id] = known
            ids = [trial_id for trial_id in kept if trial_id not in verdicts]
            judged = self.search.scheduler.judge_all(self.store.record.history, ids, self.outlook)
            for trial_id, verdict in zip(ids, judged, strict=True):
                verdicts[trial_id] = self._carry_out(trial_id, verdict)
            return verdicts

    def _after_a_report(self, trial_id: int, steps: list[Step]) -> Verdict | None:
        """The answer, if it needs no scheduler."""
        record = self.store.record
        if self.heard is not None:
            trial = record.trials[trial_id]
            self.heard.extend((trial, s.step, record.goal.named(s.value)) for s in steps)
        if trial_id in record.history.paused:
            return Pause(record.trials[trial_id].reason or "")
        if not (steps and trial_id in record.running) or self.store.read_only:
            return GoOn()
        curve = record.history.curves[trial_id]
        can_stop = self.search.scheduler.can_stop
        self._step_warnings.after_a_report(record.history, curve, can_stop=can_stop)
        return None

    def _carry_out(self, trial_id: int, verdict: Verdict, run_time: float | None = None) -> Verdict:
        record = self.store.record
        curve = record.history.curves.get(trial_id)  # another process may have deleted it
        if curve and cost_limit.must_end(self.outlook, record, curve):
            verdict = self.search.scheduler.cut_short(record.history, "total_cost is spent")
        if isinstance(verdict, GoOn):
            return verdict
        reason = _explained(verdict, record)
        state = State.PAUSED if isinstance(verdict, Pause) else State.STOPPED
        self.finish(trial_id, Ending(state, reason=reason, run_time=run_time))
        return type(verdict)(reason)

    def _from_the_first_value(self, trial_id: int, steps: results.Steps) -> list[Step]:
        """NaN before any number is no result yet, for as long as the scheduler has patience."""
        record = self.store.record
        trial = record.trials.get(trial_id)
        if trial is None:
            return list(steps)

        def is_pending(given: Step) -> bool:
            value = record.goal.named(given.value).get(record.goal.objectives[0], 0)
            if not math.isnan(value):
                return False
            if trial._curve and trial.step:  # it may have started again
                return (given.step or 0) < trial._curve.steps[0]
            return self.search.scheduler.awaits_a_value(record.history, given.step, given.total)

        return list(itertools.dropwhile(is_pending, steps))

    def finish(self, trial_id: int, ending: Ending) -> None:
        """Record how a run ended. Of one that was told to end, only `ending` itself is news."""
        with self.store.transaction() as record:
            trial = record.trials.get(trial_id)
            if trial is None:
                return
            if ending.is_silent and trial._resumed_at and trial.step:
                ending = endings.from_its_reports(record, trial, ending)
            may_infer = self.search.infers_best and not self.store.read_only
            if may_infer and endings.returns_its_best_step(record, trial, ending):
                self._infer_best_steps()
            if ending.was_told_to_end:
                return
            is_complete = ending.state == State.COMPLETE
            whole_curve = endings.renumbered(record, trial) if is_complete else []
            if whole_curve:
                results.report(self.store, trial_id, whole_curve)
            ending = endings.with_any_doubt(self.store.record, trial, ending)
            results.finish(self.store, trial_id, ending)
            self._withdraw_a_wrong_inference(self.store.record)
            if is_complete and self.search.scheduler.can_stop:
                self._step_warnings.after_a_result(self.store.record.history, record.full_run)

    def _infer_best_steps(self) -> None:
        settings = self.store.settings
        self.store.configure(settings.changed(chosen=settings.chosen | _INFERRED))
        _log.info("The objective returns its best step's value, so stopped runs count with theirs.")

    def _withdraw_a_wrong_inference(self, record: Record) -> None:
        if self.store.read_only or not (record.returns_other and record.history.keeps_best):
            return
        settings = self.store.settings
        chosen = {name: value for name, value in settings.chosen.items() if name not in _INFERRED}
        self.store.configure(settings.changed(chosen=chosen))
        warnings.warn(
            "Earlier runs returned their best step's value, and a later one has not. So stopped "
            "runs no longer count with their best steps. Give result='best' if they should.",
            stacklevel=1,
        )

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


def _explained(verdict: Stop | Pause, record: Record) -> str:
    if verdict.constraint is not None:
        return f"{verdict.reason}: {record.goal.constraints[verdict.constraint].text}"
    if not verdict.forecast:
        return verdict.reason
    sign = record.sign
    median, lower, upper = map(short, Prediction.of_losses(np.array(verdict.forecast), sign))
    return (
        f"{verdict.reason}: forecast {median} (95%: {lower} to {upper}), "
        f"to beat {short(sign * verdict.to_beat)}"
    )
