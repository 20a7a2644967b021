"""Works out the pauses and resumes that a damaged journal has lost, from the lines around them."""

from __future__ import annotations

import bisect
import collections
from collections.abc import Iterator, Sequence

from lazygp_jax.core.state import State
from lazygp_jax.storage.journal.eventlog import Event

_Line = tuple[int, Event]


def missing(lines: Sequence[_Line], damaged: Sequence[int]) -> Iterator[_Line]:
    """Each lost event, with the index in `lines` of the one that it goes before.

    `damaged` holds the numbers of the lines that were dropped, in order.
    """
    by_trial: dict[int, list[int]] = collections.defaultdict(list)
    for index, (_, event) in enumerate(lines):
        if event["op"] in ("ask", "report", "tell", "resume"):
            by_trial[event["id"]].append(index)
    for indices in by_trial.values():
        own = [lines[index] for index in indices]
        for place in range(1, len(own)):
            (after, last), (before, event) = own[place - 1], own[place]
            if event["op"] == "resume" and last["op"] != "tell":
                timing = {"run_time": last["seconds"]} if "seconds" in last else {}
                pause = {"op": "tell", "id": event["id"], "time": event["time"]} | timing
                yield indices[place], pause | {"state": State.PAUSED, "reason": "it was paused"}
            elif last["op"] == "tell" and event["op"] != "resume":
                has_gap = bisect.bisect(damaged, before) > bisect.bisect_left(damaged, after)
                for restored in _resumed(last, [each for _, each in own[place:]], has_gap):
                    yield indices[place], restored


def _resumed(ending: Event, later: list[Event], has_gap: bool) -> Iterator[Event]:
    """What must lie between an ending and the lines that follow it with no resume."""
    is_lost = ending["state"] == State.LOST and not ending.get("presumed")
    # A sound journal may have late reports from a run that was paused, or only seemed lost.
    may_go_on = ending["state"] in (State.PAUSED, State.LOST) and later[0]["op"] == "report"
    if not (is_lost or (may_go_on and has_gap)):
        return
    end = next((event for event in later if event["op"] != "report"), None)
    resume = {"op": "resume", "id": ending["id"], "time": ending["time"]}
    if end and end["op"] == "tell":
        yield resume | {"time": max(ending["time"], end["time"] - end.get("run_time", 0))}
    elif is_lost:  # nothing would end that run, so it waits to be resumed again
        yield resume
        yield {key: ending[key] for key in ("op", "id", "time", "state")} | {"presumed": True}
