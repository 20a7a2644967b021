"""A user's changes to a study: a point to run next, trials to remove, or another space."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

from lazygp_jax.core.events import Deleted, Enqueued
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.jobs.tracking import Jobs
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.directory import Directory
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.settings import changes
from lazygp_jax.study.control.controller import Controller
from lazygp_jax.study.control.lookup import own_trial


def enqueue(controller: Controller, params: Params) -> None:
    store = controller.store
    space = store.settings.space
    accepted = space.accept(params, partial=True)
    if space.constraints:
        whole = controller.search.complete(accepted, {}, 0)
        broken = [each.text for each in space.constraints if not each.holds(whole)]
        if broken:
            raise ValueError(f"{accepted} breaks the constraint {broken[0]!r}, so it is not run.")
    with store.transaction():
        store.commit(Enqueued(params=accepted, time=time.time()))


def delete(controller: Controller, trial: Trial | int) -> Trial:
    store = controller.store
    with store.reading() as record:
        own = own_trial(record, trial)
    if isinstance(store, Directory):
        jobs = Jobs(store, controller)
        jobs.cancel([own])
        jobs.withdraw(own)
    else:
        with store.transaction():
            store.commit(Deleted(id=own.id, time=time.time()))
    controller.prune()
    return own


def clear(controller: Controller) -> None:
    store = controller.store
    if isinstance(store, Directory):
        Jobs(store, controller).clear()
    else:
        store.clear()


def change_space(
    store: Memory,
    space: Mapping[str, Any],
    earlier: Params | None,
    constraints: Sequence[str] | None,
) -> None:
    with store.transaction() as record:
        old = store.settings
        wanted = changes.with_space(old, space, earlier, constraints)
        try:
            new = changes.continued(old, wanted, record.events)
        except ValueError as error:
            raise ValueError(f"The space is unchanged, as {str(error).rstrip('.')}.") from None
        store.configure(new)
