"""The one cache: a value that is folded from a history's results, and kept up to date."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

S = TypeVar("S")


class Entry(NamedTuple):
    premises: tuple
    n_read: int  # results
    state: Any


Entries = dict["Fold", Entry]


class Log(Protocol):
    """Results that only grow in number, with room for what is folded from them."""

    folded: Entries

    def __len__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Fold(Generic[S]):
    """`fold(history, *premises)` gives the state after all of the history's results.

    The history keeps that state, so a call reads only the new results. With other premises, the
    fold starts again. A state is never changed, so threads and replicas can share it.

    Attributes:
        start: gives the first state, from the history and the premises.
        update: gives the next state, from the last, the history, the range of the new results and
            the premises. Without it, the state holds until the premises change.
        stride: results are read in whole batches of this many.
    """

    start: Callable[..., S]
    update: Callable[..., S] | None = None
    stride: int = 1

    def __call__(self, history: Log, *premises: Any) -> S:
        n_wanted = len(history) // self.stride * self.stride
        entry = history.folded.get(self)
        if entry is None or entry.premises != premises:
            entry = Entry(premises, 0, self.start(history, *premises))
        state = entry.state
        if self.update and entry.n_read < n_wanted:
            state = self.update(state, history, range(entry.n_read, n_wanted), *premises)
        history.folded[self] = Entry(premises, n_wanted, state)
        return state


def furthest(first: Entries, second: Entries) -> Entries:
    """Each fold's entry that has read more of the same results. The second's wins a tie."""
    merged = dict(first)
    for fold, entry in list(second.items()):
        if fold not in merged or merged[fold].n_read <= entry.n_read:
            merged[fold] = entry
    return merged
