"""Finds the trial that a user means."""

from __future__ import annotations

import numbers

from lazygp_jax.core.trial import Trial
from lazygp_jax.storage.record import Record


def own_trial(record: Record, trial: Trial | int) -> Trial:
    """The study's own object for an id, a trial, or a copy of one."""
    trial_id = trial.id if isinstance(trial, Trial) else trial
    own = record.trials.get(trial_id) if isinstance(trial_id, numbers.Integral) else None
    if own is None or (isinstance(trial, Trial) and not _is_copy(trial, own)):
        raise ValueError(f"{trial!r} is not a trial of this study; pass what ask() returned.")
    return own


def _is_copy(trial: Trial, own: Trial) -> bool:
    """One that went to another process does not follow a change of the space."""
    return trial.created_at == own.created_at or trial.flat_params == own.flat_params
