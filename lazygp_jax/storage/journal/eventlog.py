"""Events in memory. They are seldom read again, so each is kept as its entry, packed into bytes.

No journal holds these bytes. A pickled study does, and so does not depend on the events' classes.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar, cast

from lazygp_jax.core.events import Event
from lazygp_jax.storage.journal import codec
from lazygp_jax.storage.journal.codec import Entry

E = TypeVar("E", bound=Event)


def _unpacked(kept: bytes | Entry) -> Entry:
    return pickle.loads(kept) if isinstance(kept, bytes) else kept


class EventLog(Sequence[Event]):
    def __init__(self, events: Iterable[Event] = ()) -> None:
        self._entries: list[bytes | Entry] = []
        self.extend(events)

    def append(self, event: Event) -> None:
        self.append_entry(codec.encode(event))

    def append_entry(self, entry: Entry) -> None:
        """One from a file must pass `codec.check` before the events are read."""
        try:
            self._entries.append(pickle.dumps(entry))
        except Exception:  # in memory, notes can hold anything
            self._entries.append(entry)

    def extend(self, events: Iterable[Event]) -> None:
        if isinstance(events, EventLog):
            self._entries += events._entries
            return
        for event in events:
            if isinstance(event, dict):  # from a study that release 0.1.0 pickled
                self.append_entry(event)
            else:
                self.append(event)

    def entries(self) -> Iterator[Entry]:
        return map(_unpacked, self._entries)

    def of_kind(self, kind: type[E]) -> Iterator[E]:
        """Quicker than a look at every event, since no other is decoded."""
        wanted = (entry for entry in self.entries() if codec.kind_of(entry) is kind)
        return (cast(E, codec.decode(entry)) for entry in wanted)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Event]:
        return map(codec.decode, self.entries())

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            return codec.decode(_unpacked(self._entries[index]))
        part = EventLog()
        part._entries = self._entries[index]
        return part

    def __add__(self, more: Iterable[Event]) -> EventLog:
        both = EventLog(self)
        both.extend(more)
        return both

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)
