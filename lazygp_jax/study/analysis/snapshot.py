"""A copy of a study as it stands, or as it stood when one of its trials was chosen."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from lazygp_jax.core.events import Configured, Created
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.search.search import Search
from lazygp_jax.space import baseline
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import arms, settings
from lazygp_jax.storage.journal.eventlog import EventLog
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.analysis import forecasts, notices
from lazygp_jax.study.analysis.predictor import AsSearched, OfOneMethod, Predictor


class Snapshot(NamedTuple):
    """It has its own record and model, so the study can go on, and looking changes nothing."""

    settings: Settings
    record: Record
    search: Search
    chosen: Trial | None  # the trial that was gone back to, as it is now, in the space of then
    directory: Path | None
    source: Record | None = None  # the study's own record, if this is a copy of the present

    def forecast(self, trial: Trial) -> Prediction[float] | None:
        return forecasts.forecast(self.record, self.search, trial)

    def early_agreement(self) -> str:
        return forecasts.early_agreement(self.record, self.search)

    @property
    def is_as_searched(self) -> bool:
        """Whether its model of an objective is the very one that chose the trial gone back to."""
        return self.chosen is not None and self.chosen.origin == "model"

    def predictor(self, metric: str | None = None) -> Predictor:
        """The model of a metric: by default, of the first objective."""
        objectives = self.settings.goal.objectives
        metric = objectives[0] if metric is None else metric
        if metric in objectives and self.record.counts[State.COMPLETE]:
            history = self.record.history
            output = objectives.index(metric)
            if not (self.chosen and self.is_as_searched):
                return Predictor(self.settings, self.search, history, output)
            for arm in arms.of(self.record):
                if baseline.matches(self.chosen.flat_params, arm.method):
                    return OfOneMethod(self.settings.space, arm, output)
            return AsSearched(self.settings, self.search, history, output, history.fit)
        results = _results(self.record, metric)
        if not results:
            raise ValueError(f"No complete trial has the metric {metric!r}, so it has no model.")
        return Predictor.of_results(self.settings, results)

    def notices(self) -> list[str]:
        return notices.of(self.record)

    def pressed_bounds(self) -> dict[str, str]:
        return notices.pressed_bounds(self.record)


def _results(record: Record, metric: str) -> list[tuple[Params, float]]:
    """The finite values of a metric. With result="best", stopped trials have them too."""
    is_objective = metric in record.goal.objectives
    results = []
    for trial in record.trials.values():
        has_result = trial.feasible is not None
        value = trial.metrics.get(metric, trial.value if is_objective else None)
        if has_result and value is not None and math.isfinite(value):
            results.append((trial.flat_params, value))
    return results


def take(store: Memory, at: int | None, reuse: Snapshot | None = None) -> Snapshot:
    return _of_the_present(store, reuse) if at is None else _of_the_past(store, at)


def _of_the_present(store: Memory, reuse: Snapshot | None) -> Snapshot:
    with store.reading() as live:
        # A record only grows. Any other change, such as a deletion, replaces it.
        if reuse and reuse.source is live and reuse.settings is store.settings:
            for event in live.events[len(reuse.record.events) :]:
                reuse.record.apply(event)
            return reuse
        events = live.events[:]
        now = store.settings
    return _replayed(store, now, events)._replace(source=live)


def _of_the_past(store: Memory, at: int) -> Snapshot:
    with store.reading() as live:
        if at not in live.trials:
            raise ValueError(f"There is no trial {at!r} to go back to.")
        events = live.events[:]
        now = store.settings
        chosen = copy.deepcopy(live.trials[at])
    start = next(i for i, e in enumerate(events) if isinstance(e, Created) and e.id == at)
    before = events[:start]
    then = _settings_after(before, now)
    chosen._params = then.adapt(events[start].params)
    return _replayed(store, then, before)._replace(chosen=chosen)


def before_each(present: Snapshot, ids: Collection[int]) -> Iterator[Snapshot]:
    """The study when each of these trials was chosen, in today's space, from one reading of its
    events. Each is good until the next is asked for."""
    now = present.settings
    record = Record(now, deleted=present.record.deleted, home=present.record.home)
    search = Search(now.problem, now.options, now.seed)
    for event in present.record.events:
        if isinstance(event, Created) and event.id in ids:
            yield Snapshot(now, record, search, present.record.trials[event.id], present.directory)
        record.apply(event)


def _settings_after(events: EventLog, now: Settings) -> Settings:
    """The last that they record, with the user's parts and the device of `now`."""
    recorded = list(events.of_kind(Configured))
    if not recorded:
        return now
    then = settings.from_plain(recorded[-1].settings).with_parts(now.parts)
    return dataclasses.replace(then, chosen=then.chosen | {"device": now.options.device})


def _replayed(store: Memory, in_use: Settings, events: EventLog) -> Snapshot:
    own = Memory(in_use, events, store.loans, root=store.root)
    own.read_only = True
    search = Search(own.settings.problem, own.settings.options, own.settings.seed)
    return Snapshot(in_use, own.record, search, chosen=None, directory=store.path)
