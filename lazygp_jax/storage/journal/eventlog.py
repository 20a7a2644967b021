"""Events in memory: seldom read again, so they are packed. No file holds these bytes."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

Event = dict[str, Any]


def _unpacked(entry: bytes | Event) -> Event:
    return pickle.loads(entry) if isinstance(entry, bytes) else entry


class EventLog(Sequence[Event]):
    def __init__(self, events: Iterable[Event] = ()) -> None:
        self._entries: list[bytes | Event] = []
        if isinstance(events, EventLog):
            self._entries += events._entries
            return
        for event in events:
            self.append(event)

    def append(self, event: Event) -> None:
        try:
            self._entries.append(pickle.dumps(event))
        except Exception:  # in memory, notes can hold anything
            self._entries.append(event)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Event]:
        return map(_unpacked, self._entries)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            return _unpacked(self._entries[index])
        part = EventLog()
        part._entries = self._entries[index]
        return part

    def extend(self, events: Iterable[Event]) -> None:
        self._entries += EventLog(events)._entries

    def __add__(self, more: Iterable[Event]) -> EventLog:
        both = EventLog(self)
        both.extend(more)
        return both

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)
