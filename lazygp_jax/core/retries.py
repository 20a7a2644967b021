"""When a trial that was lost is tried again."""

from __future__ import annotations

import collections

RETRIES = 2


class Retries:
    """Counts how often each point has been lost."""

    def __init__(self) -> None:
        self._losses: collections.Counter[tuple] = collections.Counter()

    def after_loss(self, point: tuple, *, made_progress: bool) -> bool:
        """Whether to try it again. A run that gets on may be preempted any number of times."""
        if made_progress:
            del self._losses[point]
        self._losses[point] += 1
        return self._losses[point] <= RETRIES
