"""A study's state, as a fold over its events."""

from __future__ import annotations

import collections
import contextlib
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lazygp_jax.core import best_step, effort, ranking
from lazygp_jax.core.events import (
    Added,
    Asked,
    Configured,
    Created,
    Deleted,
    Ended,
    Enqueued,
    Event,
    Fitted,
    MetricsKept,
    Noted,
    Reported,
    Restarted,
    Resumed,
    TrialEvent,
    deleted_in,
)
from lazygp_jax.core.front import Front
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.core.home import Home
from lazygp_jax.core.notes import Notes, Save
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.retries import Retries
from lazygp_jax.core.state import State, register_with_yaml
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Float
from lazygp_jax.storage.journal.eventlog import EventLog
from lazygp_jax.storage.settings.definition import Settings, kernel_settings, max_steps_in

_MAY_REPEAT = ("enqueued", "manual", "repeat", "confirm", "retry")  # origins
_OF_ONE_RUN = {"job", "job_id", "gpu", "traceback", "host", "started"}  # notes


def _notes(trial: Trial) -> Notes:
    notes: Any = trial.notes
    return notes


def _set(trial: Trial, **fields: Any) -> None:
    """Past the guard that warns a user who sets a field."""
    vars(trial).update(fields)


class Record:
    def __init__(
        self,
        chosen: Settings,
        events: Iterable[Event] = (),
        deleted: Iterable[int] = (),
        save_notes: Save | None = None,
        home: Home | None = None,
    ) -> None:
        """A history cannot forget a result, so all deletions must be known from the start."""
        register_with_yaml()
        options = chosen.options
        self.definition = chosen
        self.space = chosen.space
        self.goal = chosen.goal
        self.sign = chosen.sign
        self.repeats = options.repeats
        self.is_nested = options.nested
        self.max_steps = options.max_steps
        self.full_run = options.max_steps or 1  # in steps
        self.home = home or Home(Path(), chosen.seed)
        self._adapt = chosen.adapt
        self.is_resumable = options.resumable
        self._save_notes = save_notes

        self.events = EventLog(events)
        self.deleted = deleted_in(self.events.of_kind(Deleted)).union(deleted)
        self.settings: dict[str, Any] | None = None  # the latest among the events, in plain form
        self._planned = options.max_steps  # as it was when the latest events happened

        self.trials: dict[int, Trial] = {}
        self.running: dict[int, Trial] = {}
        self.owners: dict[int, str] = {}  # the claims under which running trials were asked for
        self.next_id = 0
        self.enqueued: collections.deque[Params] = collections.deque()  # that the space allows
        self._queue: collections.deque[Params] = collections.deque()  # with those that it does not

        self.presumed_lost: set[int] = set()
        self.interrupted: dict[int, Trial] = {}  # lost, and to go on under their own ids
        self.barred: set[int] = set()  # paused, at params that the space no longer allows
        self.to_retry: dict[tuple, Params] = {}
        self._retries = Retries()

        self.counts: collections.Counter[State] = collections.Counter()  # of ended trials' states
        self.steps_ended = 0  # the steps of all trials that have ended
        self.seconds_ended = 0.0
        self.costs: dict[int, float] = {}  # by trial id, the last that it has reported

        self.history = History(self.space, len(self.goal.objectives), len(self.goal.constraints))
        self.history.keeps_best = options.result == "best"
        self.best: Trial | None = None  # None with several objectives
        self._is_best_inferred = options.result_is_inferred
        self.n_returned_best = 0  # complete runs whose result was their best report
        self.returns_other = False  # some run's result was not
        self._front = Front(len(self.goal.objectives))

        self.fits: list[KernelFit] = []
        self._kernel_now = kernel_settings(chosen.plain())
        self._fits_apply = True  # whether fits are now made under the present settings
        self._shaped_a_fit: set[int] = set()  # deleted trials that once had a result

        for event in self.events:
            self.fold(event)

    @property
    def n_finished(self) -> int:
        return self.counts.total() - self.counts[State.LOST]

    @property
    def steps_used(self) -> int:
        return self.steps_ended + sum(map(effort.steps_reported, self.running.values()))

    @property
    def seconds_used(self) -> float:
        return self.seconds_ended + sum(trial._seconds for trial in self.running.values())

    @property
    def cost_used(self) -> float:
        return math.fsum(self.costs.values())

    def room(self, wanted: int) -> int:
        """How many new trials the space has room for, counting no further than `wanted`."""
        if self.repeats and self.space.size != 0:
            return wanted
        return self.history.untried(wanted) + len(self.enqueued)

    def front(self) -> list[Trial]:
        """The feasible trials that no other beats, from the best in the first objective."""
        # With sizes there is one objective, and results of different sizes do not compete.
        if self.space.scales:
            return [self.best] if self.best else []
        return [self.trials[trial_id] for trial_id in self._front.ids()]

    def awaits(self, trial_id: int) -> bool:
        """Whether a result is welcome: a trial that only seemed lost may yet deliver one."""
        return (
            trial_id in self.running
            or trial_id in self.history.paused
            or trial_id in self.presumed_lost
        )

    def may_suggest(self, params: Params) -> bool:
        """False for a point that a narrowed range has left outside."""
        return self.space.has(params)

    def losses_of(self, trial: Trial) -> list[float]:
        return self.goal.losses(trial.metrics) if trial.value is None else [self.sign * trial.value]

    def adopt(self, earlier: Record) -> None:
        """Take over the Trial objects of the record that this one replaces, which users hold."""
        for trial_id, trial in self.trials.items():
            held = earlier.trials.get(trial_id)
            if held is not None and held.created_at == trial.created_at:
                _notes(held).become(_notes(trial))
                fields = {name: getattr(trial, name) for name in Trial.__dataclass_fields__}
                vars(held).update(fields, notes=held.notes)
                self.trials[trial_id] = held
        self.running = {trial_id: self.trials[trial_id] for trial_id in self.running}
        self.interrupted = {trial_id: self.trials[trial_id] for trial_id in self.interrupted}
        if self.best:
            self.best = self.trials[self.best.id]

    def apply(self, event: Event) -> None:
        self.events.append(event)
        self.fold(event)

    def fold(self, event: Event) -> None:
        """Take in an event, and leave it to the caller to add it to `events`."""
        match event:
            case TrialEvent() if event.id in self.deleted:
                self._on_deleted_trial(event)
            case Reported():
                self._on_report(event)
            case Asked():
                self._on_ask(event)
            case Ended():
                self._on_end(event)
            case Added():
                self._on_add(event)
            case Resumed():
                self._on_resume(event)
            case Restarted():
                self._on_restart(event)
            case MetricsKept():
                trial = self.trials[event.id]
                _set(trial, metrics=trial.metrics | event.metrics)
            case Noted():
                _notes(self.trials[event.id]).take(event.notes, event.removed)
            case Enqueued():
                self._enqueue(self._adapt(event.params, partial=True))
            case Fitted(method=None):
                self._on_fit(event.fit)
            case Configured():
                self._on_settings(event.settings)

    def _on_ask(self, event: Asked) -> None:
        trial = self._create(event, event.time)
        self.running[trial.id] = trial
        self._dequeue(event)
        is_repeat = trial.origin in _MAY_REPEAT and (
            self.history.is_taken(trial._params) or trial._params in self.enqueued
        )
        self.history.start(trial.id, trial._params, by_model=trial.origin == "model")
        curve = self.history.curves[trial.id]
        curve.is_full_run = event.is_full_run
        curve.is_repeat = is_repeat
        curve.proposer = trial.proposer
        if event.seed_of is not None:
            _set(trial, _seed_of=event.seed_of)
        if event.objective:
            _set(trial, _objective=sys.intern(event.objective))
        if event.owner is not None:
            self.owners[trial.id] = event.owner

    def _on_resume(self, event: Resumed) -> None:
        trial = self.trials[event.id]
        self._count(trial, -1)
        _set(
            trial,
            state=State.RUNNING,
            reason=None,
            finished_at=None,
            _cost=None,
            _resumed_at=event.time,
            _seconds_before=trial._seconds,
            _objective=event.objective or trial._objective,
            _resumed_after=(*trial._resumed_after, trial.step or 0),
        )
        _notes(trial).take(event.notes, removed=_OF_ONE_RUN - event.notes.keys())
        self.running[trial.id] = trial
        self.presumed_lost.discard(trial.id)
        self.interrupted.pop(trial.id, None)
        self.history.resume(trial.id, trial._params)
        if event.owner is not None:
            self.owners[trial.id] = event.owner

    def _on_restart(self, event: Restarted) -> None:
        trial = self.trials[event.id]
        if trial.id not in self.running:  # a repair has dropped its resume
            return
        _set(
            trial,
            metrics={},
            _curve=None,
            _step_metrics=None,
            _resumed_after=(),
            _restarted_without=tuple(event.without),
        )
        self.history.restart(trial.id)

    def _on_report(self, event: Reported) -> None:
        trial = self.trials[event.id]
        self._count(trial, -1)  # it may be paused, or only seem lost
        given = self._metrics(event.value, event.metrics)
        of_step = given | {self.goal.objectives[0]: event.value}
        self._extend(trial, event.step, of_step, event.total, event.cost, event.seconds)
        _set(trial, metrics=trial.metrics | given)
        if event.metrics is not None:
            by_step = trial._step_metrics or {}
            by_step[event.step] = of_step
            _set(trial, _step_metrics=by_step)
        self._count(trial, 1)

    def _on_end(self, event: Ended) -> None:
        trial = self.trials[event.id]
        self.running.pop(trial.id, None)
        self.owners.pop(trial.id, None)
        if trial.id in self.presumed_lost:
            self.presumed_lost.remove(trial.id)
            self.interrupted.pop(trial.id, None)
            self.to_retry.pop(self.space.key(trial.flat_params), None)
        if event.ending.state == State.LOST:
            self._after_loss(trial, event.ending)
        elif event.ending.state == State.PAUSED and not self.may_suggest(trial._params):
            self.barred.add(trial.id)
        self._finish(trial, event.time, event.ending)

    def _on_add(self, event: Added) -> None:
        trial = self._create(event, event.started or event.time)
        for step, value in event.curve:
            self._extend(trial, step, {self.goal.objectives[0]: value}, event.total, event.cost)
        ending = event.ending if event.curve else event.ending.changed(cost=event.cost)
        self._finish(trial, event.time, ending)

    def _on_fit(self, fit: KernelFit) -> None:
        if fit.lengthscale.keys() != self.space.keys():
            return
        self.fits.append(fit)
        saw_removed_results = fit.n > len(self.history)
        self.history.fit = fit if self._fits_apply and not saw_removed_results else None

    def _on_settings(self, plain: dict[str, Any]) -> None:
        kernel = kernel_settings(plain)
        if self.settings and kernel_settings(self.settings) != kernel:
            self.history.fit = None
        self._fits_apply = kernel == self._kernel_now
        self._planned = max_steps_in(plain) or self._planned
        self.settings = plain

    def _on_deleted_trial(self, event: TrialEvent) -> None:
        """It leaves no trial, but has used an id, and maybe an enqueued point and a fit."""
        self.next_id = max(self.next_id, event.id + 1)
        match event:
            case Asked():
                self._dequeue(event)
            case Ended() | Added() if event.ending.state != State.LOST:
                self._shaped_a_fit.add(event.id)
            case Deleted() if event.id in self._shaped_a_fit:
                self.history.fit = None

    def _create(self, event: Created, created_at: float) -> Trial:
        params = self._adapt(event.params)
        notes = Notes()
        if self._save_notes:
            notes.save = self._save_notes
            notes.trial_id = event.id
        removed = {name: value for name, value in event.params.items() if name not in params}
        if removed:
            notes.take({"removed": removed})
        if event.notes:
            notes.take(event.notes)
        trial = Trial.__new__(Trial)  # its guard on each field would slow opening
        # One by one, so that all trials share one table of their fields' names.
        fields = vars(trial)
        fields["id"] = event.id
        fields["_params"] = params
        fields["_sign"] = self.sign
        fields["_home"] = self.home
        fields["_is_nested"] = self.is_nested
        fields["origin"] = sys.intern(event.origin)
        fields["created_at"] = created_at
        fields["proposer"] = event.proposer and sys.intern(event.proposer)
        fields["prediction"] = event.prediction
        fields["notes"] = notes
        fields["metrics"] = {}
        fields["grad"] = {}
        self.trials[trial.id] = trial
        self.next_id = max(self.next_id, trial.id + 1)
        if self.to_retry:
            self.to_retry.pop(self.space.key(trial.flat_params), None)
        return trial

    def _enqueue(self, params: Params) -> None:
        self._queue.append(params)
        with contextlib.suppress(ValueError):  # a narrowed range has left it outside
            if self.space.allows(self.space.accept(params, partial=True)):
                self.enqueued.append(params)

    def _dequeue(self, event: Asked) -> None:
        """The space of that time may have passed over the first points."""
        if not (event.origin == "enqueued" and self._queue):
            return

        def is_its_point(point: Params) -> bool:
            return all(event.params.get(name, value) == value for name, value in point.items())

        point = next(filter(is_its_point, self._queue), self._queue[0])
        self._queue.remove(point)
        if point in self.enqueued:
            self.enqueued.remove(point)

    def _metrics(self, value: float | None, metrics: dict[str, float] | None) -> dict[str, float]:
        """With the value among them, if the objective has a name."""
        if self.goal.is_named and value is not None:
            return {self.goal.objectives[0]: value} | (metrics or {})
        return metrics or {}

    def _extend(
        self,
        trial: Trial,
        step: int,
        metrics: dict[str, float],
        total: int | None,
        cost: float | None,
        seconds: float | None = None,
    ) -> None:
        loss, *others = self.goal.losses(metrics)
        margins = self.goal.margins(trial._params, metrics) if self.goal.constraints else ()
        self.history.report(trial.id, step, loss, (*others, *margins))
        curve = self.history.curves[trial.id]
        _set(trial, _curve=curve)
        curve.planned = curve.planned or self._planned
        if total is not None:
            curve.total = total
        if cost is not None:
            curve.cost = cost
            self.costs[trial.id] = cost
        curve.seconds = trial._seconds_before + (seconds or 0.0)

    def _after_loss(self, trial: Trial, ending: Ending) -> None:
        if ending.is_presumed:
            self.presumed_lost.add(trial.id)
        point = self.space.key(trial.flat_params)
        curve = trial._curve
        got_further = curve is not None and curve.steps[-1] > curve.resumed_at
        if not self._retries.after_loss(point, made_progress=self.is_resumable and got_further):
            return  # it stays "running" to the search, which steers clear of it
        if trial.id in self.history.pending:
            self.history.withdraw(trial.id)
        if not self.may_suggest(trial.flat_params):
            return
        if self.is_resumable:
            self.interrupted[trial.id] = trial
        else:
            self.to_retry[point] = trial.flat_params

    def _finish(self, trial: Trial, time: float, ending: Ending) -> None:
        self._count(trial, -1)
        slopes = ending.grad.items()
        seconds = ending.run_time
        _set(
            trial,
            state=ending.state,
            value=ending.value,
            grad={name: g for name, g in slopes if isinstance(self.space.get(name), Float)},
            metrics=trial.metrics | self._metrics(ending.value, ending.metrics),
            finished_at=time,
            reason=ending.reason,
            run_time=None if seconds is None else trial._seconds_before + seconds,
        )
        if trial._curve and trial.state in (State.COMPLETE, State.STOPPED):
            trial._curve.seconds = trial._seconds
            self._choose_its_step(trial)
        self._count(trial, 1)
        if ending.cost is not None:
            _set(trial, _cost=ending.cost)
            self.costs[trial.id] = ending.cost
        if ending.notes:
            _notes(trial).take(ending.notes)
        if trial.state != State.LOST:
            self._observe(trial)

    def _choose_its_step(self, trial: Trial) -> None:
        """Only the user's own result="best" overrides what a run has returned."""
        is_declared = self.history.keeps_best and not self._is_best_inferred
        if trial.value is not None and not is_declared:
            if trial.value != best_step.value(trial, self.goal):
                self.returns_other = True
                return
            self.n_returned_best += 1
        if self.history.keeps_best:
            value, metrics = best_step.result(trial, self.goal)
            _set(trial, value=value, metrics=metrics)

    def _observe(self, trial: Trial) -> None:
        params = trial._params
        losses = self.losses_of(trial)
        margins = []
        if self.goal.constraints:
            own = {} if trial.value is None else self.goal.named(trial.value)
            margins = self.goal.margins(params, own | trial.metrics)
        slopes = {name: self.sign * slope for name, slope in trial.grad.items()}
        if trial.state == State.COMPLETE and not trial._curve:
            self.history.spent[len(self.history)] = trial.run_time, trial._cost
        self.history.end(trial.id, params, trial.state, losses, margins, slopes)
        if trial.state == State.COMPLETE or trial.value is not None:
            vars(trial)["feasible"] = ranking.is_feasible(margins) and self.space.allows(params)
            vars(trial)["_result_number"] = len(self.history)
        if not trial.feasible:
            return
        self._front.add(trial.id, losses)
        if self.goal.is_single:
            rivals = [self.best, trial] if self.best else [trial]
            self.best = ranking.best(ranking.nearest_the_target(self.space, rivals), self.sign)

    def _count(self, trial: Trial, times: int) -> None:
        """Add a trial that is not running to the totals, or with -1 take it out of them."""
        if trial.state != State.RUNNING:
            self.counts[trial.state] += times
            self.steps_ended += times * self.steps_of(trial)
            self.seconds_ended += times * trial._seconds

    def steps_of(self, trial: Trial) -> int:
        """A trial that reports none has made a full run if it is complete, and one if it failed."""
        if trial.step:
            return effort.steps_reported(trial)
        if trial.state == State.COMPLETE:
            return self.full_run
        return 1 if trial.state == State.FAILED else 0
