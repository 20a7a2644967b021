"""Which trials' folders the setting `keep_best` keeps."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.search.schedulers.base import loss_at, losses_at
from lazygp_jax.storage import trial_folders
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import answer

_LEAST_PAUSES = 10  # that keep their folders, so that the scheduler still has runs to choose from


def remove_other_folders(record: Record, count: int, busy: Collection[int]) -> None:
    """Keep those of the answer, the best trials, the front, and runs that may go on or save."""
    root = record.home.root  # so never a folder that a copy has borrowed
    ids = trial_folders.ids(root)
    trials = [record.trials[trial_id] for trial_id in ids if trial_id in record.trials]
    wanted = {*busy, *record.interrupted, *(trial.id for trial in _best(record, trials, count))}
    if trials:
        wanted.update(trial.id for trial in answer.worth_keeping(record))
    for trial_id in ids:
        is_known = trial_id in record.trials or trial_id in record.deleted
        if is_known and not (trial_id in wanted or record.awaits(trial_id)):
            trial_folders.remove(root / str(trial_id))


def spare_pauses(record: Record, count: int, busy: Collection[int]) -> list[Trial]:
    """The paused runs that hold folders, but for those that are likeliest to be resumed."""
    with_folders = record.history.paused.keys() & trial_folders.ids(record.home.root)
    n_kept = max(count, _LEAST_PAUSES)
    if len(with_folders) <= n_kept:
        return []
    ranked = sorted(with_folders, key=lambda trial_id: _standing(record, trial_id))
    return [record.trials[trial_id] for trial_id in ranked[n_kept:] if trial_id not in busy]


def _standing(record: Record, trial_id: int) -> tuple:
    """Less is better: the share of runs that were ahead of it where it paused."""
    history = record.history
    curve = history.curves[trial_id]
    own = loss_at(curve, curve.progress, history)
    losses = losses_at(curve.progress, curve.params, history)
    share_ahead = sum(loss < own for loss in losses) / max(len(losses), 1)
    return trial_id in record.barred, share_ahead, -curve.progress, trial_id


def ending_of(paused: Trial) -> Ending:
    reason = f"{paused.reason or 'it was paused'}; keep_best has no room for its checkpoint"
    return Ending(State.STOPPED, reason=reason, run_time=paused._seconds - paused._seconds_before)


def _best(record: Record, trials: list[Trial], count: int) -> list[Trial]:
    feasible = [trial for trial in trials if trial.feasible]
    if record.goal.is_single:
        nearest = ranking.nearest_the_target(record.space, feasible)
        return ranking.ranked(nearest, record.sign)[:count]
    n_objectives = len(record.goal.objectives)
    losses = np.reshape([record.losses_of(trial) for trial in feasible], (-1, n_objectives))
    first = [feasible[row] for row in ranking.by_objectives(losses)[:count]]
    return first + record.front()
