"""Carries the running trial into a process that it spawns or forks, and the reports back."""

from __future__ import annotations

import atexit
import contextlib
import contextvars
import dataclasses
import functools
import itertools
import os
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lazygp_jax.core.steps import Step
from lazygp_jax.runners import reporting
from lazygp_jax.runners.functions import channels
from lazygp_jax.runners.run_state import RunState

_relays: weakref.WeakValueDictionary[int, Relay] = weakref.WeakValueDictionary()
_keys = itertools.count()


@functools.cache
def _address(pid: int) -> channels.Address:
    receiver = channels.Receiver(None, lambda key, step: _relays[key].hear(step))

    @atexit.register
    def close() -> None:
        if os.getpid() == pid:
            receiver.close()

    return receiver.address


@dataclasses.dataclass(frozen=True)
class Ticket:
    """All that a child needs. It can be pickled."""

    pid: int
    key: int
    address: channels.Address
    trial_id: int
    seed: int
    directory: Path
    step: int
    state: RunState

    def enter(self, *, is_first: bool) -> None:
        """In a child, for the rest of its life. Only the first child is heard."""
        sender = channels.Sender(self.address, self.key)
        state = dataclasses.replace(self.state, fold=None, is_follower=not is_first)
        folder = functools.partial(Path, self.directory)
        current = reporting.Current(self.trial_id, self.seed, folder, self.step, state)
        reporting.enter(reporting.Reporter(sender if is_first else lambda step: False, current))

    def count_a_fit(self) -> None:
        with channels.Sender(self.address, self.key) as sender:
            sender.announce()


class Relay:
    """Make it in the trial. It serves for as long as it is kept."""

    def __init__(self) -> None:
        self._context = contextvars.copy_context()
        self._key = next(_keys)
        self._pid = os.getpid()
        self._address: channels.Address | None = None
        _relays[self._key] = self
        with contextlib.suppress(OSError):  # one process needs no socket
            self._address = _address(self._pid)

    def ticket(self) -> Ticket | None:
        if self._address is None:
            return None
        own = reporting.current()
        facts = own.id, own.seed, own.directory, own.step, reporting.state()
        return Ticket(self._pid, self._key, self._address, *facts)

    def hear(self, step: Sequence[Any]) -> bool:
        return self._context.copy().run(_take, step)


def _take(step: Sequence[Any]) -> bool:
    if not step:
        reporting.state().fits[reporting.current().directory] += 1
        return False
    given = Step(*step)
    return reporting.report(given.value, given.step, total=given.total, cost=given.cost)
