"""What the scheduler needs of anything that runs trials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from lazygp_jax.storage.trial import Trial


class TrialRunner(Protocol):
    """It passes reports and results to `storage.results`, whose answer to a report says whether
    to stop the trial. It also holds each trial to its time limit.
    """

    def notes(self, trial_id: int) -> dict[str, Any]:
        """What to store with a trial that is about to start."""

    def start(self, trials: Sequence[Trial]) -> None:
        """Take on trials that the study has just recorded as running."""

    def wait(self) -> None:
        """Record what has come in, having waited for news for a second at most."""

    def running(self) -> list[Trial]:
        """The trials that take up a place, with those that have been stopped and still run."""

    def activity(self) -> str:
        """A few words for the progress bar, if there is more to say than that trials run."""

    def close(self, *, wait: bool) -> None:
        """Leave. Trials that cannot outlive this process are waited for, or else lost."""
