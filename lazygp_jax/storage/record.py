"""A study's state, as a fold over its events: JSON objects, listed in docs/storage.md."""

from __future__ import annotations

import collections
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from lazygp_jax.core import best_step
from lazygp_jax.core.front import Front
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.core.home import Home
from lazygp_jax.core.notes import Notes, Save
from lazygp_jax.core.state import WORKED, State, register_with_yaml
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.search.options import FREE
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Float
from lazygp_jax.storage.journal.eventlog import Event, EventLog
from lazygp_jax.storage.settings import Settings

RETRIES = 2
_MAY_REPEAT = ("enqueued", "manual", "repeat", "confirm", "retry")
_OF_ONE_RUN = {"job", "job_id", "gpu", "traceback", "host", "started"}


def deleted_in(events: Sequence[Event]) -> set[int]:
    return {event["id"] for event in events if event["op"] == "delete"}


def _notes(trial: Trial) -> Notes:
    notes: Any = trial.notes
    return notes


class Record:
    def __init__(
        self,
        chosen: Settings,
        events: Iterable[Event] = (),
        deleted: Iterable[int] = (),
        save_notes: Save | None = None,
        root: Path = Path(),
    ) -> None:
        """A history cannot forget a result, so all deletions must be known from the start."""
        register_with_yaml()
        events = EventLog(events)
        self.space, self.goal, self.sign = chosen.space, chosen.goal, chosen.sign
        self._adapt, self._kernel_now = chosen.adapt, _kernel_settings(chosen.plain())
        self.repeats, self.is_nested = chosen.options.repeats, chosen.options.nested
        self.full_run = chosen.options.max_steps or 1  # in steps
        self.deleted = deleted_in(events).union(deleted)
        self.events, self._save_notes = events, save_notes
        self.trials: dict[int, Trial] = {}
        self.running: dict[int, Trial] = {}
        self.counts: collections.Counter[State] = collections.Counter()  # of ended trials' states
        self.owners: dict[int, str] = {}  # the claims under which running trials were asked for
        self.settings: Event | None = None
        self.fits: list[KernelFit] = []
        self.history = History(self.space, len(self.goal.objectives), len(self.goal.constraints))
        self.history.keeps_best = chosen.options.result == "best"
        self.home, self._resumable = Home(root, chosen.seed), chosen.options.resumable
        self._planned = chosen.options.max_steps  # as it was when the latest events happened
        self.interrupted: dict[int, Trial] = {}  # lost, and to go on under their own ids
        self.returns_other = False  # some run's result was not its best report
        self.seconds_ended = 0.0  # like `steps_ended`
        self.best: Trial | None = None  # None with several objectives
        self.steps_ended = 0  # the steps of all trials that have ended
        self.presumed_lost: set[int] = set()
        self._front = Front(len(self.goal.objectives))
        self._fits_apply = True  # whether fits are now made under the present settings
        self.next_id = 0
        self.enqueued: collections.deque[Params] = collections.deque()
        self.to_retry: dict[tuple, Params] = {}
        self._losses: collections.Counter[tuple] = collections.Counter()
        self._shaped_a_fit: set[int] = set()  # deleted trials that once had a result
        for event in events:
            self.fold(event)

    def apply(self, event: Event) -> None:
        self.events.append(event)
        self.fold(event)

    def fold(self, event: Event) -> None:
        """Take in an event, and leave it to the caller to add it to `events`."""
        if event["op"] != "delete" and event.get("id") in self.deleted:
            self._skip(event)
        elif handler := getattr(self, f"_on_{event['op']}", None):
            handler(event)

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
        self.best = self.best and self.trials[self.best.id]

    @property
    def n_finished(self) -> int:
        return self.counts.total() - self.counts[State.LOST]

    @property
    def steps_used(self) -> int:
        return self.steps_ended + sum(trial.step or 0 for trial in self.running.values())

    @property
    def seconds_used(self) -> float:
        return self.seconds_ended + sum(trial._seconds for trial in self.running.values())

    def _count(self, trial: Trial, times: int) -> None:
        """Add a trial that is not running to the totals, or with -1 take it out of them."""
        if trial.state != State.RUNNING:
            self.counts[trial.state] += times
            self.steps_ended += times * self._cost(trial)
            self.seconds_ended += times * trial._seconds

    def _cost(self, trial: Trial) -> int:
        """In steps. A trial that reports none has made a full run if it is complete."""
        return trial.step or {State.COMPLETE: self.full_run, State.FAILED: 1}.get(trial.state, 0)

    def room(self, wanted: int) -> int:
        """How many new trials the space has room for, counting no further than `wanted`."""
        if self.repeats and self.space.size != 0:
            return wanted
        return self.history.untried(wanted) + len(self.enqueued)

    def front(self) -> list[Trial]:
        """The feasible trials that no other beats, from the best in the first objective."""
        return [self.trials[trial_id] for trial_id in self._front.ids()]

    def awaits(self, trial_id: int) -> bool:
        """Whether a result is welcome: a trial that only seemed lost may yet deliver one."""
        return any(
            trial_id in ids for ids in (self.running, self.history.paused, self.presumed_lost)
        )

    def _create(self, event: Event) -> Trial:
        expected = event.get("prediction")
        prediction = expected and Prediction(*(expected[key] for key in Prediction._fields))
        created_at = event.get("started") or event["time"]
        params = self._adapt(given := event["params"])
        trial, notes = Trial.__new__(Trial), Notes()  # its guard on each field would slow opening
        own = vars(trial)
        own["id"], own["_params"], own["_sign"] = event["id"], params, self.sign
        own["_home"], own["_is_nested"] = self.home, self.is_nested
        own["origin"], own["created_at"] = sys.intern(event["origin"]), created_at
        own["proposer"] = event.get("proposer") and sys.intern(event["proposer"])
        own["prediction"], own["notes"], own["metrics"], own["grad"] = prediction, notes, {}, {}
        if self._save_notes:
            notes.save, notes.trial_id = self._save_notes, trial.id
        if removed := {name: value for name, value in given.items() if name not in params}:
            notes.take({"removed": removed})
        if "notes" in event:
            notes.take(event["notes"])
        self.trials[trial.id], self.next_id = trial, max(self.next_id, trial.id + 1)
        if self.to_retry:
            self.to_retry.pop(self.space.key(trial.flat_params), None)
        return trial

    def _dequeue(self, event: Event) -> None:
        if event["op"] == "ask" and event["origin"] == "enqueued" and self.enqueued:
            self.enqueued.popleft()

    def _on_ask(self, event: Event) -> None:
        trial = self.running[event["id"]] = self._create(event)
        self._dequeue(event)
        is_repeat = trial.origin in _MAY_REPEAT and (
            self.history.is_taken(trial._params) or trial._params in self.enqueued
        )
        self.history.start(trial.id, trial._params, by_model=trial.origin == "model")
        curve = self.history.curves[trial.id]
        curve.is_audit, curve.is_repeat = bool(event.get("audit")), is_repeat
        if "owner" in event:
            self.owners[trial.id] = event["owner"]

    def _on_resume(self, event: Event) -> None:
        self._count(trial := self.trials[event["id"]], -1)
        running = {"state": State.RUNNING, "reason": None, "finished_at": None}
        vars(trial).update(running, _resumed_at=event["time"], _seconds_before=trial._seconds)
        _notes(trial).take(event.get("notes", {}), _OF_ONE_RUN - event.get("notes", {}).keys())
        self.running[trial.id] = trial
        self.presumed_lost.discard(trial.id)
        self.interrupted.pop(trial.id, None)
        self.history.resume(trial.id, trial._params)
        if "owner" in event:
            self.owners[trial.id] = event["owner"]

    def _on_report(self, event: Event) -> None:
        self._count(trial := self.trials[event["id"]], -1)  # it may be paused, or only seem lost
        metrics = self._metrics(event) | {self.goal.objectives[0]: event["value"]}
        self._extend(trial, event, event["step"], metrics)
        self._on_metrics(event)
        if "metrics" in event:
            if trial._step_metrics is None:
                vars(trial)["_step_metrics"] = {}
            vars(trial)["_step_metrics"][event["step"]] = metrics
        self._count(trial, 1)

    def _extend(self, trial: Trial, event: Event, step: int, metrics: dict[str, float]) -> None:
        loss, *others = self.goal.losses(metrics)
        margins = self.goal.margins(trial._params, metrics) if self.goal.constraints else ()
        self.history.report(trial.id, step, loss, (*others, *margins))
        curve = vars(trial)["_curve"] = self.history.curves[trial.id]
        curve.planned, curve.total = curve.planned or self._planned, event.get("total", curve.total)
        curve.cost = event.get("cost", curve.cost)
        curve.seconds = trial._seconds_before + event.get("seconds", 0.0)

    def _metrics(self, event: Event) -> dict[str, float]:
        is_named = self.goal.is_named and "value" in event
        own = {self.goal.objectives[0]: event["value"]} if is_named else {}
        return own | {name: float(value) for name, value in event.get("metrics", {}).items()}

    def _on_tell(self, event: Event) -> None:
        trial = self.trials[event["id"]]
        self.running.pop(trial.id, None)
        self.owners.pop(trial.id, None)
        if trial.id in self.presumed_lost:
            self.presumed_lost.remove(trial.id)
            self.interrupted.pop(trial.id, None)
            self.to_retry.pop(self.space.key(trial.flat_params), None)
        if event["state"] == State.LOST:
            self._after_loss(trial, event)
        self._finish(trial, event)

    def _after_loss(self, trial: Trial, event: Event) -> None:
        if event.get("presumed"):
            self.presumed_lost.add(trial.id)
        key = self.space.key(trial.flat_params)
        if self._resumable and trial._curve and trial._curve.steps[-1] > trial._curve.resumed_at:
            del self._losses[key]  # it gets on, however often it is preempted
        self._losses[key] += 1
        # A point that keeps killing its worker stays "running" to the search, which steers clear.
        if self._losses[key] <= RETRIES:
            if trial.id in self.history.pending:
                self.history.withdraw(trial.id)
            if self._resumable:
                self.interrupted[trial.id] = trial
            elif self.may_suggest(trial.flat_params):
                self.to_retry[key] = trial.flat_params

    def may_suggest(self, params: Params) -> bool:
        """False for a point that a narrowed range has left outside."""
        try:
            return self.space.allows(self.space.accept(params))
        except ValueError:
            return False

    def _on_add(self, event: Event) -> None:
        trial = self._create(event)
        if "curve" in event:
            for step, value in event["curve"]:
                self._extend(trial, event, step, {self.goal.objectives[0]: value})
        self._finish(trial, event)

    def _finish(self, trial: Trial, event: Event) -> None:
        self._count(trial, -1)
        seconds = event.get("run_time")
        slopes = event.get("grad", {}).items()
        vars(trial).update(
            state=State(event["state"]),
            value=event.get("value"),
            grad={name: g for name, g in slopes if isinstance(self.space.get(name), Float)},
            metrics=trial.metrics | self._metrics(event),
            finished_at=event["time"],
            reason=event.get("reason"),
            run_time=None if seconds is None else trial._seconds_before + seconds,
        )
        if trial._curve and trial.state in (State.COMPLETE, State.STOPPED):
            trial._curve.seconds = trial._seconds
            if self.history.keeps_best:
                vars(trial).update(best_step.result(trial, self.goal))
            elif trial.value is not None:
                self.returns_other |= self.sign * trial.value != min(trial._curve.losses)
        self._count(trial, 1)
        if "notes" in event:
            _notes(trial).take(event["notes"])
        if trial.state != State.LOST:
            self._observe(trial)

    def losses_of(self, trial: Trial) -> list[float]:
        return self.goal.losses(trial.metrics) if trial.value is None else [self.sign * trial.value]

    def _observe(self, trial: Trial) -> None:
        params, losses = trial._params, self.losses_of(trial)
        margins = []
        if self.goal.constraints:
            own = {} if trial.value is None else self.goal.named(trial.value)
            margins = self.goal.margins(params, own | trial.metrics)
        slopes = {name: self.sign * slope for name, slope in trial.grad.items()}
        self.history.end(trial.id, params, trial.state, losses, margins, slopes)
        if trial.state == State.COMPLETE or trial.value is not None:
            is_within = all(margin <= 0 for margin in margins)
            vars(trial)["feasible"] = is_within and self.space.allows(params)
        if trial.feasible:
            self._front.add(trial.id, losses)
            if self.goal.is_single and (not self.best or losses < self.losses_of(self.best)):
                self.best = trial

    def _on_metrics(self, event: Event) -> None:
        trial = self.trials[event["id"]]
        vars(trial)["metrics"] = trial.metrics | self._metrics(event)

    def _on_note(self, event: Event) -> None:
        _notes(self.trials[event["id"]]).take(event["notes"], event.get("unset", ()))

    def _on_enqueue(self, event: Event) -> None:
        self.enqueued.append(self._adapt(event["params"], partial=True))

    def _on_fit(self, event: Event) -> None:
        fit = KernelFit(**{k: v for k, v in event.items() if k in KernelFit.__dataclass_fields__})
        if fit.lengthscale.keys() != self.space.keys():
            return
        self.fits.append(fit)
        # A fit of more results than there are saw some that have since been removed.
        self.history.fit = fit if self._fits_apply and fit.n <= len(self.history) else None

    def _on_settings(self, event: Event) -> None:
        if self.settings and _kernel_settings(self.settings) != _kernel_settings(event):
            self.history.fit = None
        self._planned = event.get("options", {}).get("max_steps") or self._planned
        self.settings, self._fits_apply = event, _kernel_settings(event) == self._kernel_now

    def _skip(self, event: Event) -> None:
        self.next_id = max(self.next_id, event["id"] + 1)
        self._dequeue(event)
        if event.get("state") in (*WORKED, State.FAILED):
            self._shaped_a_fit.add(event["id"])

    def _on_delete(self, event: Event) -> None:
        self.next_id = max(self.next_id, event["id"] + 1)  # its other lines may be lost
        if event["id"] in self._shaped_a_fit:
            self.history.fit = None


def _kernel_settings(event: Event) -> Any:
    """What a fit does not outlast. It does outlast a change of range or of device."""
    options = {k: v for k, v in event.get("options", {}).items() if k not in FREE}
    scales = {name: (spec["type"], spec.get("log")) for name, spec in event["space"].items()}
    outputs = list(event["direction"]) if isinstance(event["direction"], dict) else []
    return event.get("preset"), options, scales, outputs[1:], event.get("constraints")
