"""A copy of a study as it stands, or as it stood when one of its trials was chosen."""

from __future__ import annotations

import copy
import dataclasses
from pathlib import Path
from typing import NamedTuple

from lazygp_jax.search.strategy import Strategy
from lazygp_jax.storage import settings
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.storage.stores import Memory
from lazygp_jax.storage.trial import Prediction, Trial
from lazygp_jax.study import queries


class Snapshot(NamedTuple):
    """It has its own record and model, so the study can go on, and looking changes nothing."""

    settings: Settings
    record: Record
    strategy: Strategy
    chosen: Trial | None  # the trial that was gone back to, as it is now, in the space of then
    directory: Path | None
    source: Record | None = None  # the study's own record, if this is a copy of the present

    def forecast(self, trial: Trial) -> Prediction[float] | None:
        return queries.forecast(self.record, self.strategy, trial)

    def notices(self) -> list[str]:
        return queries.notices(self.record)

    def pressed_bounds(self) -> dict[str, str]:
        return queries.pressed_bounds(self.record)


def take(store: Memory, at: int | None, reuse: Snapshot | None = None) -> Snapshot:
    with store.reading() as live:
        # A record only grows. Any other change, such as a deletion, replaces it.
        if at is None and reuse and reuse.source is live and reuse.settings is store.settings:
            for event in live.events[len(reuse.record.events) :]:
                reuse.record.apply(event)
            return reuse
        events, then = live.events[:], store.settings
        if at is not None and at not in live.trials:
            raise ValueError(f"There is no trial {at!r} to go back to.")
        chosen = None if at is None else copy.deepcopy(live.trials[at])
    if chosen is not None:
        start = next(i for i, event in enumerate(events) if event.get("id") == at)
        events, params = events[:start], events[start]["params"]
        if recorded := [event for event in events if event["op"] == "settings"]:
            past = settings.from_plain(recorded[-1]).with_parts(then.parts)
            then = dataclasses.replace(past, chosen=past.chosen | {"device": then.options.device})
        chosen._params = then.adapt(params)
    past_store = Memory(then, events)
    source = live if at is None else None
    return Snapshot(then, past_store.record, past_store.strategy, chosen, store.path, source)
