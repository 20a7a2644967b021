"""Works out the pauses and resumes that a damaged journal has lost, from the lines around them."""

from __future__ import annotations

import bisect
import collections
import itertools
from collections.abc import Iterator, Sequence

from lazygp_jax.core.events import Asked, Ended, Event, Reported, Resumed
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State


def missing(
    events: Sequence[Event], numbers: Sequence[int], damaged: Sequence[int]
) -> Iterator[tuple[int, Resumed | Ended]]:
    """Each lost event, with the index of the one that it goes before.

    `numbers` holds the events' lines, and `damaged` those that were dropped, in order.
    """
    by_trial: dict[int, list[int]] = collections.defaultdict(list)
    for index, event in enumerate(events):
        if isinstance(event, Asked | Reported | Ended | Resumed):
            by_trial[event.id].append(index)
    for indices in by_trial.values():
        for previous, index in itertools.pairwise(indices):
            last = events[previous]
            event = events[index]
            if isinstance(event, Resumed) and not isinstance(last, Ended):
                yield index, _pause_between(last, event)
            elif isinstance(last, Ended) and not isinstance(event, Resumed):
                later = [events[i] for i in indices if i >= index]
                has_gap = _any_within(damaged, numbers[previous], numbers[index])
                for restored in _resumed(last, later, has_gap):
                    yield index, restored


def _any_within(rising: Sequence[int], first: int, last: int) -> bool:
    return bisect.bisect(rising, last) > bisect.bisect_left(rising, first)


def _pause_between(last: Event, resume: Resumed) -> Ended:
    seconds = last.seconds if isinstance(last, Reported) else None
    pause = Ending(State.PAUSED, reason="it was paused", run_time=seconds)
    return Ended(id=resume.id, time=resume.time, ending=pause)


def _resumed(ended: Ended, later: list[Event], has_gap: bool) -> Iterator[Resumed | Ended]:
    """What must lie between an ending and the lines that follow it with no resume."""
    state = ended.ending.state
    is_lost = state == State.LOST and not ended.ending.is_presumed
    # A sound journal may have late reports from a run that was paused, or only seemed lost.
    may_go_on = state in (State.PAUSED, State.LOST) and isinstance(later[0], Reported)
    if not (is_lost or (may_go_on and has_gap)):
        return
    end = next((event for event in later if not isinstance(event, Reported)), None)
    if isinstance(end, Ended):
        began = end.time - (end.ending.run_time or 0)
        yield Resumed(id=ended.id, time=max(ended.time, began))
    elif is_lost:  # nothing would end that run, so it waits to be resumed again
        yield Resumed(id=ended.id, time=ended.time)
        yield Ended(id=ended.id, time=ended.time, ending=Ending(State.LOST, is_presumed=True))
