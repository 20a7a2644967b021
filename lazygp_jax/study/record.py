"""A study's state, as a fold over its events. Events are plain JSON objects, told apart by "op".

ask      id, params, origin, time, [prediction], [notes]   a trial starts
tell     id, state, time, [value, grad, reason, run_time, notes]   it ends
add      the fields of both   a result from elsewhere
enqueue  params   a guess to try next
fit      the fields of KernelFit
"""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable
from typing import Any

from lazygp_jax.search.history import History, KernelFit
from lazygp_jax.search.space import Params, Space
from lazygp_jax.study.trial import Prediction, Trial

Event = dict[str, Any]

RETRIES = 2


class Record:
    def __init__(self, space: Space, sign: int, events: Iterable[Event] = ()) -> None:
        self.space, self.sign = space, sign  # sign * value is minimised
        self.events: list[Event] = []
        self.trials: dict[int, Trial] = {}
        self.fits: list[KernelFit] = []
        self.history = History(space)
        self.best: Trial | None = None
        self.next_id = 0
        self.enqueued: collections.deque[Params] = collections.deque()
        self.to_retry: dict[tuple, Params] = {}
        self._losses: collections.Counter[tuple] = collections.Counter()
        for event in events:
            self.apply(event)

    def apply(self, event: Event) -> None:
        self.events.append(event)
        getattr(self, f"_on_{event['op']}")(event)

    def _create(self, event: Event) -> Trial:
        expected = event.get("prediction")
        prediction = expected and Prediction(**expected)
        trial = Trial(event["id"], event["params"], event["origin"], event["time"], prediction)
        trial.notes.update(event.get("notes", {}))
        self.trials[trial.id], self.next_id = trial, max(self.next_id, trial.id + 1)
        if self.to_retry:
            self.to_retry.pop(self.space.key(trial.params), None)
        return trial

    def _on_ask(self, event: Event) -> None:
        trial = self._create(event)
        self.history.start(trial.id, trial.params)
        if trial.origin == "enqueued":
            self.enqueued.popleft()
        if trial.origin == "model" and self.history.first_modelled is None:
            self.history.first_modelled = trial.id

    def _on_tell(self, event: Event) -> None:
        trial = self.trials[event["id"]]
        if event["state"] != "lost":
            self.history.withdraw(trial.id)
        else:
            self._after_loss(trial)
        self._finish(trial, event)

    def _after_loss(self, trial: Trial) -> None:
        key = self.space.key(trial.params)
        self._losses[key] += 1
        # A point that keeps killing its worker stays "running" to the search, which steers clear.
        if self._losses[key] <= RETRIES:
            self.history.withdraw(trial.id)
            self.to_retry[key] = trial.params

    def _on_add(self, event: Event) -> None:
        self._finish(self._create(event), event)

    def _finish(self, trial: Trial, event: Event) -> None:
        trial.state, trial.value, trial.grad = (
            event["state"],
            event.get("value"),
            event.get("grad", {}),
        )
        trial.reason, trial.run_time = event.get("reason"), event.get("run_time")
        trial.finished_at = event["time"]
        trial.notes.update(event.get("notes", {}))
        if trial.state == "lost":
            return
        loss = self._loss(trial)
        self.history.observe(trial.params, loss, {k: self.sign * g for k, g in trial.grad.items()})
        if loss < (math.inf if self.best is None else self._loss(self.best)):
            self.best = trial

    def _loss(self, trial: Trial) -> float:
        return math.nan if trial.value is None else self.sign * trial.value

    def _on_enqueue(self, event: Event) -> None:
        self.enqueued.append(event["params"])

    def _on_fit(self, event: Event) -> None:
        self.history.fit = KernelFit(**{key: event[key] for key in KernelFit.__dataclass_fields__})
        self.fits.append(self.history.fit)
