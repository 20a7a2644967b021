"""Which context each of a history's results belongs to. See `ranking`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.numerics.arrays import extended
from lazygp_jax.space.encoding import Params

NEW = -1  # in place of the number of a context that has no result


class Contexts(NamedTuple):
    numbers: dict[ranking.Context, int]  # in the order in which they first had a result
    index: np.ndarray  # type: ignore[assignment]  # [results]: each one's number

    def rows_of(self, context: ranking.Context) -> np.ndarray:
        """A mask of the results."""
        return self.index == self.numbers.get(context, NEW)


def _appended(known: Contexts, history: History, new: range) -> Contexts:
    if not history.space.context_names:
        return Contexts({(): 0}, extended(known.index, np.zeros(len(new), int)))
    numbers = dict(known.numbers)
    results = history.results[new.start : new.stop]
    found = [ranking.context_of(history.space, result.params) for result in results]
    index = np.array([numbers.setdefault(context, len(numbers)) for context in found], int)
    return Contexts(numbers, extended(known.index, index))


of_history = Fold(lambda history: Contexts({}, np.empty(0, int)), _appended)


def number_of(history: History, params: Params) -> int:
    return of_history(history).numbers.get(ranking.context_of(history.space, params), NEW)
