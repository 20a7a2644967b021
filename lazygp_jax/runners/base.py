"""What the driver needs of anything that runs trials, and where a runner sends its events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from lazygp_jax.core.decisions import Verdict
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.results import Steps


class Listener(Protocol):
    """The study's controller."""

    store: Memory

    def report(
        self, trial_id: int, steps: Steps, *, judge: bool = True, run_time: float | None = None
    ) -> Verdict: ...

    def finish(self, trial_id: int, ending: Ending) -> None: ...

    def restart(self, trial_id: int, why: str) -> None: ...


class PopulationListener(Listener, Protocol):
    def report_all(self, steps: Mapping[int, Step]) -> dict[int, Verdict]: ...

    def choose_ahead(self, n: int) -> None: ...


class TrialRunner(Protocol):
    """It passes reports and results to its listener, and carries out the answers. It also holds
    each trial to its time limit. On a full disk `start` and `wait` raise OSError, and lose nothing.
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
