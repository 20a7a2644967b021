"""Acts on an outage: reruns a point that has worked, and stops the study if that fails too."""

from __future__ import annotations

import itertools
from pathlib import Path

from lazygp_jax.core import outcome
from lazygp_jax.core.state import WORKED
from lazygp_jax.core.trial import Trial
from lazygp_jax.search import failures
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import output
from lazygp_jax.storage.record import Record

FAILURES_BEFORE_STOPPING = 5
_CHECKS = 2  # reruns of points that worked, which must all fail
_RECENT = 200  # trials that worked, among which a point to check is looked for


class ObjectiveError(RuntimeError):
    """Trials fail whatever their params, so the objective or its surroundings are broken."""


class Outages:
    """Follows the trials that one driver started. Another's may run on a host that is fine."""

    def __init__(self) -> None:
        self._failures: list[Trial] = []  # since a trial last worked

    def see(self, trial: Trial) -> None:
        if trial.state in WORKED:
            self._failures.clear()
        else:
            self._failures.append(trial)

    def _checks(self) -> list[Trial]:
        return [trial for trial in self._failures if trial.origin == "check"]

    def is_certain(self, record: Record) -> bool:
        if _has_worked(record):
            return len(self._checks()) >= _CHECKS
        # A run that diverges shows that the objective runs; its params may be to blame.
        errors = [trial for trial in self._failures if not outcome.diverged(trial.reason)]
        return len(errors) >= FAILURES_BEFORE_STOPPING

    def point_to_check(self, record: Record) -> Params | None:
        """After a suspicious run of failures, the quickest point that has worked."""
        if len(self._failures) < FAILURES_BEFORE_STOPPING or not _has_worked(record):
            return None
        if not (self._checks() or failures.is_outage(record.history, len(self._failures))):
            return None
        checked = [trial.flat_params for trial in self._checks()]

        def drawbacks(trial: Trial) -> tuple:
            is_ruled_out = not record.may_suggest(trial.flat_params)
            ran_elsewhere = trial.origin in ("added", "imported")
            was_checked = trial.flat_params in checked
            return is_ruled_out, ran_elsewhere, was_checked, trial.run_time or 0

        worked = (trial for trial in reversed(record.trials.values()) if trial.state in WORKED)
        recent = list(itertools.islice(worked, _RECENT))
        return min(reversed(recent), key=drawbacks).flat_params

    def error(self, record: Record, directory: Path | None) -> ObjectiveError:
        count = len(self._failures)
        if _has_worked(record):
            what = f"The last {count} trials gave no result, not even at points that worked before"
        else:
            what = f"The first {count} trials gave no result"
        return ObjectiveError(
            f"{what}, so the study has stopped. Mend the cause and run it again. "
            f"{output.evidence(directory, self._failures[-1])}"
        )


def _has_worked(record: Record) -> bool:
    return any(record.counts[state] for state in WORKED)
