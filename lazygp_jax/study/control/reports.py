"""What the controller does with news of a run: it is stored, and the run is given a verdict."""

from __future__ import annotations

import collections
import itertools
import logging
import math
import warnings
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from lazygp_jax.core.decisions import GoOn, Outlook, Pause, Stop, Verdict
from lazygp_jax.core.goal import Metrics
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Prediction, Trial, short
from lazygp_jax.search.search import Search
from lazygp_jax.storage import results
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.study.control import cost_limit, endings
from lazygp_jax.study.control.step_warnings import StepWarnings

Heard = collections.deque[tuple[Trial, int, Metrics]]

_log = logging.getLogger(__name__)
_INFERRED = {"result": "best", "result_is_inferred": True}
_ENDED = Stop("the trial has ended")


class Control(Protocol):
    """What this needs of the controller."""

    store: Memory
    outlook: Outlook
    heard: Heard | None
    step_warnings: StepWarnings

    @property
    def search(self) -> Search: ...


def report(
    control: Control,
    trial_id: int,
    steps: results.Steps,
    *,
    judge: bool = True,
    run_time: float | None = None,
) -> Verdict:
    """Add to a trial's curve, and say what its run should do.

    Without `judge`, the scheduler is not asked. `run_time` is for a trial that has queued.
    """
    with control.store.mutex:
        steps = _from_the_first_value(control, trial_id, steps)
        if not results.report(control.store, trial_id, steps, run_time):
            return _ENDED
        known = _after_a_report(control, trial_id, steps)
        if known or not judge:
            return known or GoOn()
        history = control.store.record.history
        verdict = control.search.scheduler.judge(history, trial_id, control.outlook)
        return _carry_out(control, trial_id, verdict, run_time)


def report_all(control: Control, steps: Mapping[int, Step]) -> dict[int, Verdict]:
    """A step of each of many runs, by their ids. They are stored and judged together."""
    with control.store.mutex:
        kept = {each: _from_the_first_value(control, each, [step]) for each, step in steps.items()}
        still_open = results.report_all(control.store, kept)
        verdicts: dict[int, Verdict] = {}
        for trial_id, own in kept.items():
            known = _after_a_report(control, trial_id, own) if trial_id in still_open else _ENDED
            if known:
                verdicts[trial_id] = known
        ids = [trial_id for trial_id in kept if trial_id not in verdicts]
        judged = control.search.scheduler.judge_all(
            control.store.record.history, ids, control.outlook
        )
        for trial_id, verdict in zip(ids, judged, strict=True):
            verdicts[trial_id] = _carry_out(control, trial_id, verdict)
        return verdicts


def _after_a_report(control: Control, trial_id: int, steps: list[Step]) -> Verdict | None:
    """The answer, if it needs no scheduler."""
    record = control.store.record
    if control.heard is not None:
        trial = record.trials[trial_id]
        control.heard.extend((trial, s.step, record.goal.named(s.value)) for s in steps)
    if trial_id in record.history.paused:
        return Pause(record.trials[trial_id].reason or "")
    if not (steps and trial_id in record.running) or control.store.read_only:
        return GoOn()
    curve = record.history.curves[trial_id]
    can_stop = control.search.scheduler.can_stop
    control.step_warnings.after_a_report(record.history, curve, can_stop=can_stop)
    return None


def _carry_out(
    control: Control, trial_id: int, verdict: Verdict, run_time: float | None = None
) -> Verdict:
    record = control.store.record
    curve = record.history.curves.get(trial_id)  # another process may have deleted it
    if curve and cost_limit.must_end(control.outlook, record, curve):
        verdict = control.search.scheduler.cut_short(record.history, "total_cost is spent")
    if isinstance(verdict, GoOn):
        return verdict
    reason = _explained(verdict, record)
    state = State.PAUSED if isinstance(verdict, Pause) else State.STOPPED
    finish(control, trial_id, Ending(state, reason=reason, run_time=run_time))
    return type(verdict)(reason)


def _from_the_first_value(control: Control, trial_id: int, steps: results.Steps) -> list[Step]:
    """NaN before any number is no result yet, for as long as the scheduler has patience."""
    record = control.store.record
    trial = record.trials.get(trial_id)
    if trial is None:
        return list(steps)

    def is_pending(given: Step) -> bool:
        value = record.goal.named(given.value).get(record.goal.objectives[0], 0)
        if not math.isnan(value):
            return False
        if trial._curve and trial.step:  # it may have started again
            return (given.step or 0) < trial._curve.steps[0]
        return control.search.scheduler.awaits_a_value(record.history, given.step, given.total)

    return list(itertools.dropwhile(is_pending, steps))


def finish(control: Control, trial_id: int, ending: Ending) -> None:
    """Record how a run ended. Of one that was told to end, only `ending` itself is news."""
    with control.store.transaction() as record:
        trial = record.trials.get(trial_id)
        if trial is None:
            return
        if ending.is_silent and trial._resumed_at and trial.step:
            ending = endings.from_its_reports(record, trial, ending)
        may_infer = control.search.infers_best and not control.store.read_only
        if may_infer and endings.returns_its_best_step(record, trial, ending):
            _infer_best_steps(control)
        if ending.was_told_to_end:
            return
        is_complete = ending.state == State.COMPLETE
        whole_curve = endings.renumbered(record, trial) if is_complete else []
        if whole_curve:
            results.report(control.store, trial_id, whole_curve)
        ending = endings.with_any_doubt(control.store.record, trial, ending)
        results.finish(control.store, trial_id, ending)
        _withdraw_a_wrong_inference(control, control.store.record)
        if is_complete and control.search.scheduler.can_stop:
            control.step_warnings.after_a_result(control.store.record.history, record.full_run)


def _infer_best_steps(control: Control) -> None:
    settings = control.store.settings
    control.store.configure(settings.changed(chosen=settings.chosen | _INFERRED))
    _log.info("The objective returns its best step's value, so stopped runs count with theirs.")


def _withdraw_a_wrong_inference(control: Control, record: Record) -> None:
    if control.store.read_only or not (record.returns_other and record.history.keeps_best):
        return
    settings = control.store.settings
    chosen = {name: value for name, value in settings.chosen.items() if name not in _INFERRED}
    control.store.configure(settings.changed(chosen=chosen))
    warnings.warn(
        "Earlier runs returned their best step's value, and a later one has not. So stopped "
        "runs no longer count with their best steps. Give result='best' if they should.",
        stacklevel=1,
    )


def _explained(verdict: Stop | Pause, record: Record) -> str:
    if verdict.constraint is not None:
        return f"{verdict.reason}: {record.goal.constraints[verdict.constraint].text}"
    if not verdict.forecast:
        return verdict.reason
    sign = record.sign
    median, lower, upper = map(short, Prediction.of_losses(np.array(verdict.forecast), sign))
    return (
        f"{verdict.reason}: forecast {median} (95%: {lower} to {upper}), "
        f"to beat {short(sign * verdict.to_beat)}"
    )
