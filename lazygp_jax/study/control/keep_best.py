"""Which trials' folders the setting `keep_best` keeps."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage import trial_folders
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import answer


def remove_other_folders(record: Record, count: int, busy: Collection[int]) -> None:
    """Keep those of the answer, the best trials, the front, and runs that may go on or save."""
    ids = trial_folders.ids(record.home.root)
    trials = [record.trials[trial_id] for trial_id in ids if trial_id in record.trials]
    wanted = {*busy, *record.interrupted, *(trial.id for trial in _best(record, trials, count))}
    if trials:
        wanted.update(trial.id for trial in answer.worth_keeping(record))
    for trial in trials:
        if not (trial.id in wanted or record.awaits(trial.id)):
            trial_folders.remove(record.home.directory(trial.id))


def _best(record: Record, trials: list[Trial], count: int) -> list[Trial]:
    feasible = [trial for trial in trials if trial.feasible]
    # Ties keep this order, so `study.best` is never the one to go.
    feasible.sort(key=lambda trial: (trial is not record.best, trial.id))
    if record.goal.is_single:
        nearest = ranking.nearest_the_target(record.space, feasible)
        return ranking.ranked(nearest, record.sign)[:count]
    n_objectives = len(record.goal.objectives)
    losses = np.reshape([record.losses_of(trial) for trial in feasible], (-1, n_objectives))
    first = [feasible[row] for row in ranking.by_objectives(losses)[:count]]
    return first + record.front()
