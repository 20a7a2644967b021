"""Reads an ending in the light of the curve before it."""

from __future__ import annotations

import itertools

from lazygp_jax.core import best_step
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record


def returns_its_best_step(record: Record, trial: Trial, ending: Ending) -> bool:
    """Whether it returned its best report and not its last, and earlier runs all agree."""
    if ending.state != State.COMPLETE or record.returns_other or not record.goal.is_single:
        return False
    value = record.goal.metrics(ending).get(record.goal.objectives[0])
    if value is None or not (trial.step and record.n_returned_best):
        return False
    _, last = trial.curve[-1]
    return value == best_step.value(trial, record.goal) and value != last


def from_its_reports(record: Record, trial: Trial, ending: Ending) -> Ending:
    """For a resumed run that had nothing left to do."""
    run_time = ending.run_time or 0.0
    if record.history.keeps_best:
        return Ending(State.COMPLETE, value=best_step.value(trial, record.goal), run_time=run_time)
    if trial.metrics:
        return Ending(State.COMPLETE, metrics=trial.metrics, run_time=run_time)
    _, value = trial.curve[-1]
    return Ending(State.COMPLETE, value=value, run_time=run_time)


def with_any_doubt(record: Record, trial: Trial, ending: Ending) -> Ending:
    """A run that dies between a save and its report has a step in its folder and not its curve."""
    if not trial._resumed_after or ending.state not in (State.COMPLETE, State.STOPPED):
        return ending
    steps = [step for step, _ in trial.curve]
    doubtful = []
    if record.history.keeps_best:
        doubtful = _skips(steps, trial._resumed_after)
    is_at_its_end = trial.total is not None and (trial.step or 0) >= trial.total
    if trial.step in trial._resumed_after and ending.state == State.COMPLETE and not is_at_its_end:
        doubtful.append(steps[-1])
    if not doubtful:
        return ending
    return ending.with_warning(
        f"Trial {trial.id} was resumed after step {doubtful[0]}, and never reported the next. If "
        "it had saved that one, the model in its folder may not be that of its result. Keep the "
        "value in the checkpoint, and on resuming report it if its step is past lgp.current().step."
    )


def _skips(steps: list[int], resumed_after: tuple[int, ...]) -> list[int]:
    """The resumes after which the curve has a longer gap than it otherwise has."""
    gaps = {before: after - before for before, after in itertools.pairwise([0, *steps])}
    usual = min((gap for step, gap in gaps.items() if step not in resumed_after), default=1)
    return [step for step in resumed_after if gaps.get(step, 0) > usual]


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
