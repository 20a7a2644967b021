"""Points that were chosen while a population stepped, for the places that the step will free."""

from __future__ import annotations

from typing import NamedTuple

from lazygp_jax.core.decisions import Outlook, Start
from lazygp_jax.core.history import History
from lazygp_jax.search.search import Search


class _Chosen(NamedTuple):
    start: Start
    premises: tuple
    n_results: int


def _premises(search: Search, history: History) -> tuple:
    return search, history.original, history.best_loss


class Reserve:
    """They are not trials yet, so nothing is lost with them. Each `history` is a replica."""

    def __init__(self) -> None:
        self._chosen: list[_Chosen] = []

    def __len__(self) -> int:
        return len(self._chosen)

    def _drop_stale(self, search: Search, history: History, width: int) -> None:
        """A point lasts until there is a new best result, or as many results as places."""
        self._chosen = [
            each
            for each in self._chosen
            if each.premises == _premises(search, history)
            and len(history) - each.n_results < width
            and not history.is_taken(each.start.params)
        ]

    def fill(
        self, search: Search, history: History, trial_id: int, count: int, outlook: Outlook
    ) -> None:
        self._drop_stale(search, history, outlook.width)
        if len(self) < count:
            beside = [each.start for each in self._chosen]
            starts = search.propose_batch(history, trial_id, count - len(self), beside, outlook)
            premises = _premises(search, history)
            self._chosen += [_Chosen(start, premises, len(history)) for start in starts]

    def take(
        self, search: Search, history: History, trial_id: int, count: int, outlook: Outlook
    ) -> list[Start]:
        self.fill(search, history, trial_id, count, outlook)
        taken = self._chosen[:count]
        del self._chosen[:count]
        return [each.start for each in taken]
