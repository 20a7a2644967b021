"""What a run has reported."""

from __future__ import annotations

import bisect
import dataclasses
from dataclasses import dataclass, field

from lazygp_jax.space.encoding import Params


@dataclass
class Curve:
    """Its rising steps, and the loss at each. Less is better."""

    params: Params
    steps: list[int] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    outputs: list[tuple[float, ...]] = field(default_factory=list)  # each step's further outputs
    total: int | None = None  # the length that the run has declared
    planned: int | None = None  # max_steps, when it started
    cost: float | None = None  # so far, in the user's own unit
    seconds: float = 0.0  # so far
    is_complete: bool = False
    is_full_run: bool = False  # it is to be let finish, whatever its values
    is_repeat: bool = False  # like a full run, since its params' result on another seed is wanted
    proposer: str | None = None  # the part of the search that chose it
    # How many results the study had when it last started or was resumed, and at its last report.
    started_after: int = 0
    reported_after: int = 0
    resumed_at: int = 0  # the furthest step that it had reached when it was last resumed
    rewinds: int = 0  # how often its steps have gone back since it was started or resumed
    steps_undone: int = 0  # those that it trained and then went back over, as with each fold

    def __setstate__(self, state: dict) -> None:
        # Earlier releases' pickles have no outputs, and another word for a full run.
        earlier = {"outputs": [], "is_full_run": state.get("is_audit", False)}
        vars(self).update(earlier | state)

    @property
    def length(self) -> int | None:
        """The steps of its full run. One that ended by its own rule has made a full run."""
        if self.is_complete and self.steps:
            return self.steps[-1]
        return self.total or self.planned

    @property
    def progress(self) -> float:
        """The share of its full run that it has made."""
        return self.steps[-1] / (self.length or self.steps[-1]) if self.steps else 0.0

    def copy(self) -> Curve:
        return dataclasses.replace(
            self, steps=self.steps[:], losses=self.losses[:], outputs=self.outputs[:]
        )

    def report(self, step: int, loss: float, outputs: tuple[float, ...] = ()) -> None:
        if self.steps and step <= self.steps[-1]:  # it has restarted from a checkpoint
            place = bisect.bisect_left(self.steps, step)
            if step < self.steps[-1]:
                self.rewinds += 1
                last_kept = self.steps[place - 1] if place else 0
                self.steps_undone += self.steps[-1] - last_kept
            del self.steps[place:], self.losses[place:], self.outputs[place:]
        self.steps.append(step)
        self.losses.append(loss)
        if outputs:
            self.outputs.append(outputs)
