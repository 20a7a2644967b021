"""A study's state, as a fold over its events: JSON objects, listed in docs/storage.md."""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Any

from lazygp_jax.search.history import History, KernelFit
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.trial import Prediction, Trial

RETRIES = 2


def deleted_in(events: Sequence[Event]) -> set[int]:
    return {event["id"] for event in events if event["op"] == "delete"}


class Record:
    def __init__(
        self, space: Space, sign: int, events: Iterable[Event] = (), deleted: Iterable[int] = ()
    ) -> None:
        """A history cannot forget a result, so all deletions must be known from the start."""
        events = list(events)
        self.space, self.sign = space, sign  # sign * value is minimised
        self.deleted = deleted_in(events).union(deleted)
        self.events: list[Event] = []
        self.trials: dict[int, Trial] = {}
        self.running: dict[int, Trial] = {}
        self.counts: collections.Counter[str] = collections.Counter()  # of ended trials' states
        self.owners: dict[int, str] = {}  # the claims under which running trials were asked for
        self.settings: Event | None = None
        self.fits: list[KernelFit] = []
        self.history = History(space)
        self.best: Trial | None = None
        self.next_id = 0
        self.enqueued: collections.deque[Params] = collections.deque()
        self.to_retry: dict[tuple, Params] = {}
        self._losses: collections.Counter[tuple] = collections.Counter()
        self._presumed_lost: set[int] = set()
        self._shaped_a_fit: set[int] = set()  # deleted trials that once had a result
        for event in events:
            self.apply(event)

    def apply(self, event: Event) -> None:
        self.events.append(event)
        if event["op"] != "delete" and event.get("id") in self.deleted:
            self._skip(event)
        elif handler := getattr(self, f"_on_{event['op']}", None):
            handler(event)

    def adopt(self, earlier: Record) -> None:
        """Take over the Trial objects of the record that this one replaces, which users hold."""
        for trial_id, trial in self.trials.items():
            held = earlier.trials.get(trial_id)
            if held is not None and held.created_at == trial.created_at:
                vars(held).update(vars(trial))
                self.trials[trial_id] = held
        self.running = {trial_id: self.trials[trial_id] for trial_id in self.running}
        self.best = self.best and self.trials[self.best.id]

    @property
    def n_finished(self) -> int:
        return self.counts.total() - self.counts["lost"]

    def awaits(self, trial_id: int) -> bool:
        """Whether a result is welcome: a trial that only seemed lost may yet deliver one."""
        return trial_id in self.running or trial_id in self._presumed_lost

    def _create(self, event: Event) -> Trial:
        expected = event.get("prediction")
        prediction = expected and Prediction(*(expected[key] for key in Prediction._fields))
        created_at = event.get("started") or event["time"]
        trial = Trial(event["id"], event["params"], event["origin"], created_at, prediction)
        trial.notes.update(event.get("notes", {}))
        self.trials[trial.id], self.next_id = trial, max(self.next_id, trial.id + 1)
        if self.to_retry:
            self.to_retry.pop(self.space.key(trial.params), None)
        return trial

    def _dequeue(self, event: Event) -> None:
        if event["op"] == "ask" and event["origin"] == "enqueued" and self.enqueued:
            self.enqueued.popleft()

    def _on_ask(self, event: Event) -> None:
        trial = self.running[event["id"]] = self._create(event)
        self.history.start(trial.id, trial.params)
        self._dequeue(event)
        if "owner" in event:
            self.owners[trial.id] = event["owner"]
        if trial.origin == "model" and self.history.first_modelled is None:
            self.history.first_modelled = trial.id

    def _on_tell(self, event: Event) -> None:
        trial = self.trials[event["id"]]
        self.running.pop(trial.id, None)
        self.owners.pop(trial.id, None)
        if trial.id in self._presumed_lost:
            self._presumed_lost.remove(trial.id)
            self.to_retry.pop(self.space.key(trial.params), None)
        if event["state"] == "lost":
            self._after_loss(trial, event)
        else:
            self._withdraw(trial)
        self._finish(trial, event)

    def _withdraw(self, trial: Trial) -> None:
        if trial.id in self.history.pending:
            self.history.withdraw(trial.id)

    def _after_loss(self, trial: Trial, event: Event) -> None:
        if event.get("presumed"):
            self._presumed_lost.add(trial.id)
        key = self.space.key(trial.params)
        self._losses[key] += 1
        # A point that keeps killing its worker stays "running" to the search, which steers clear.
        if self._losses[key] <= RETRIES:
            self._withdraw(trial)
            if self.may_suggest(trial.params):
                self.to_retry[key] = trial.params

    def may_suggest(self, params: Params) -> bool:
        """False for a point that a narrowed range has left outside."""
        try:
            self.space.accept(params)
        except ValueError:
            return False
        return True

    def _on_add(self, event: Event) -> None:
        self._finish(self._create(event), event)

    def _finish(self, trial: Trial, event: Event) -> None:
        if trial.state != "running":
            self.counts[trial.state] -= 1
        self.counts[event["state"]] += 1
        trial.state, trial.value = event["state"], event.get("value")
        trial.grad, trial.finished_at = event.get("grad", {}), event["time"]
        trial.reason, trial.run_time = event.get("reason"), event.get("run_time")
        trial.notes.update(event.get("notes", {}))
        if trial.state == "lost":
            return
        loss = self._loss(trial)
        self.history.observe(trial.params, loss, {k: self.sign * g for k, g in trial.grad.items()})
        if loss < (math.inf if self.best is None else self._loss(self.best)):
            self.best = trial

    def _loss(self, trial: Trial) -> float:
        return math.nan if trial.value is None else self.sign * trial.value

    def _on_note(self, event: Event) -> None:
        self.trials[event["id"]].notes.update(event["notes"])

    def _on_enqueue(self, event: Event) -> None:
        self.enqueued.append(event["params"])

    def _on_fit(self, event: Event) -> None:
        fit = KernelFit(**{k: v for k, v in event.items() if k in KernelFit.__dataclass_fields__})
        self.fits.append(fit)
        # A fit of more results than there are saw some that have since been removed.
        self.history.fit = fit if fit.n <= len(self.history) else None

    def _on_settings(self, event: Event) -> None:
        if self.settings and _kernel_settings(self.settings) != _kernel_settings(event):
            self.history.fit = None
        self.settings = event

    def _skip(self, event: Event) -> None:
        self.next_id = max(self.next_id, event["id"] + 1)
        self._dequeue(event)
        if event.get("state") in ("complete", "failed"):
            self._shaped_a_fit.add(event["id"])

    def _on_delete(self, event: Event) -> None:
        if event["id"] in self._shaped_a_fit:
            self.history.fit = None


def _kernel_settings(event: Event) -> Any:
    """What a fit does not outlast. It does outlast a change of range or of device."""
    options = {name: value for name, value in event.get("options", {}).items() if name != "device"}
    return event.get("preset"), options, {k: spec["type"] for k, spec in event["space"].items()}
