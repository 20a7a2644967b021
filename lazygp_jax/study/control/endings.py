"""Reads an ending in the light of the curve before it."""

from __future__ import annotations

from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage.record import Record


def returns_its_best_step(record: Record, trial: Trial, ending: Ending) -> bool:
    """Whether the objective returned its best report and not its last, as every run has so far."""
    if ending.state != State.COMPLETE or record.returns_other or not record.goal.is_single:
        return False
    value = record.goal.metrics(ending).get(record.goal.objectives[0])
    losses = trial._curve.losses if trial._curve else []
    return bool(value is not None and losses and record.sign * value == min(losses) < losses[-1])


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
    curve, length = trial.curve, trial._curve and trial._curve.length
    if not (trial.origin == "retry" and length and len(curve) == curve[-1][0] < length):
        return []
    missing, key = length - len(curve), record.space.key(trial.flat_params)
    for lost in reversed(record.trials.values()):
        if lost.state == State.LOST and record.space.key(lost.flat_params) == key and lost.step:
            if lost.step + 1 < missing or lost.curve[0] == curve[0]:
                return []
            whole = [pair for pair in lost.curve if pair[0] <= missing]
            whole += [(missing + step, value) for step, value in curve]
            return [Step(value, step) for step, value in whole]
    return []
