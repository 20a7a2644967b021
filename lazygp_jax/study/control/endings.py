"""Reads an ending in the light of the curve before it."""

from __future__ import annotations

from lazygp_jax.core import ranking
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record


def returns_its_best_step(record: Record, trial: Trial, ending: Ending) -> bool:
    """Whether the objective returned its best report and not its last, as every run has so far."""
    if ending.state != State.COMPLETE or record.returns_other or not record.goal.is_single:
        return False
    value = record.goal.metrics(ending).get(record.goal.objectives[0])
    losses = trial._curve.losses if trial._curve else []
    if value is None or not losses:
        return False
    best = losses[ranking.by_loss(losses)[0]]
    return record.sign * value == best and best < losses[-1]


def from_its_last_report(trial: Trial, ending: Ending) -> Ending:
    """For a resumed run that had nothing left to do."""
    run_time = ending.run_time or 0.0
    if trial.metrics:
        return Ending(State.COMPLETE, metrics=trial.metrics, run_time=run_time)
    _, value = trial.curve[-1]
    return Ending(State.COMPLETE, value=value, run_time=run_time)


def renumbered(record: Record, trial: Trial) -> list[Step]:
    """The whole curve of a retry that went on from its lost trial's checkpoint, and counted its
    steps from 1 again. Nothing, for any other trial."""
    length = trial._curve.length if trial._curve else None
    if trial.origin != "retry" or not length:
        return []
    curve = trial.curve
    counts_from_one = len(curve) == trial.step
    missing = length - len(curve)
    if not counts_from_one or missing <= 0:
        return []
    lost = _last_lost_at(record, trial.flat_params)
    if lost is None:
        return []
    steps_done = (lost.step or 0) + 1  # it may have saved a step that it did not live to report
    started_again = lost.curve[0] == curve[0]
    if steps_done < missing or started_again:
        return []
    before = [Step(value, step) for step, value in lost.curve if step <= missing]
    after = [Step(value, missing + step) for step, value in curve]
    return before + after


def _last_lost_at(record: Record, params: Params) -> Trial | None:
    """Among the trials that had reported a step."""
    key = record.space.key(params)
    for trial in reversed(record.trials.values()):
        if trial.state == State.LOST and trial.step and record.space.key(trial.flat_params) == key:
            return trial
    return None
