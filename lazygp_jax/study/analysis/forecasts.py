"""Where a run would end, and how well early values have told that."""

from __future__ import annotations

import numpy as np

from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.search.search import Search
from lazygp_jax.storage.record import Record

_UNFINISHED = (State.RUNNING, State.PAUSED, State.STOPPED)
_LEAST_RUNS = 3  # complete ones, before which their order says nothing


def forecast(record: Record, search: Search, trial: Trial) -> Prediction[float] | None:
    if trial.state not in _UNFINISHED or not record.goal.is_single:
        return None
    quantiles = search.scheduler.forecast(record.history, trial.id)
    if quantiles is None or not np.isfinite(quantiles).all():
        return None
    return Prediction(*map(float, Prediction.of_losses(quantiles, record.sign)))


def early_agreement(record: Record, search: Search) -> str:
    """A sentence on how well early values have predicted final ones, or "" if it is too soon."""
    found = search.scheduler.agreement(record.history)
    if found is None or found.runs < _LEAST_RUNS or not found.pairs:
        return ""
    return (
        f"At {found.share:.0%} of their length, {found.in_order / found.pairs:.0%} of the pairs "
        f"among {found.runs} complete runs were in their final order; chance gives 50%."
    )
