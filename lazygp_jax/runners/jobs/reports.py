"""Turns a job's report, or the lack of one, into the ending of its run."""

from __future__ import annotations

import contextlib
import difflib
import math
import signal
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.goal import Goal
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.jobs import printed
from lazygp_jax.runners.jobs.protocol import Status
from lazygp_jax.space.encoding import Space

Report = dict[str, Any]

_KILLED = (-signal.SIGKILL, 128 + signal.SIGKILL, 128 + signal.SIGTERM)  # a shell adds 128


def is_final(report: Report) -> bool:
    """A job that was told to stop may have been requeued; only its scheduler knows."""
    return report.get("stopped_by") != "cancel"


def _failure(report: Report) -> str | None:
    if "error" in report:
        hint = "; it needs a #! line" if "Exec format" in report["error"] else ""
        return f"the program could not start: {report['error']}{hint}"
    if report["stopped_by"] == "timeout":
        return f"it reached the time limit (timeout) of {report['timeout']:g} s"
    if report["exit"] < 0:
        name = signal.strsignal(-report["exit"])
        hint = ", perhaps for lack of memory" if -report["exit"] == signal.SIGKILL else ""
        return f"it was ended by signal {-report['exit']} ({name}){hint}"
    if report["exit"]:
        return f"exit status {report['exit']}" + (
            f": {report['last_line']}" if report["last_line"] else ""
        )
    return None


def numbers(texts: dict[str, str]) -> dict[str, float]:
    """Those of the printed metrics that are numbers."""
    found = {}
    for name, text in texts.items():
        with contextlib.suppress(ValueError):
            found[name] = printed.number(text)
    return found


def _result(goal: Goal, report: Report) -> outcome.Value:
    """Raises a ValueError that says what the program should have printed."""
    texts, bare = dict(report.get("metrics", {})), report["result"]
    if bare is None and not texts:
        lines = " and ".join(f"RESULT:{name}=" for name in goal.objectives)
        raise ValueError(
            f"no result: no line of its output starts with {lines}"
            if goal.is_named
            else "no result: no line of its output starts with RESULT=, or your own result_regex"
        )
    if bare is not None and goal.is_single:
        texts.setdefault(goal.objectives[0], bare)
    found = numbers(texts)
    for name in (*goal.objectives, *goal.limited):
        if name not in texts:
            raise ValueError(_missing(goal, name, report))
        if name not in found:
            what = "result" if name == goal.objectives[0] and goal.is_single else name
            raise ValueError(f"its {what}, {texts[name]!r}, is not a number")
        if name in goal.objectives and not math.isfinite(found[name]):
            break  # a run that has diverged owes no more
    return found if report.get("metrics") else found[goal.objectives[0]]


def _missing(goal: Goal, name: str, report: Report) -> str:
    texts = report.get("metrics", {})
    came = [f"RESULT={report['result']}"] * (report["result"] is not None)
    came += [f"RESULT:{key}={text}" for key, text in texts.items()]
    line, hint = f"RESULT:{name}=", ""
    if not goal.is_named and name in goal.objectives:
        line, hint = "RESULT=", "; name the metric to tune, as in --direction loss:minimize"
    elif close := difflib.get_close_matches(name, texts, 1):
        hint = f"; is {close[0]!r} meant?"
    return f"it printed no {line} line, only {', '.join(came):.1000}{hint}"


def _gradients(space: Space, texts: dict[str, str]) -> tuple[dict[str, float], list[str]]:
    """The usable derivatives, and the names of the rest. A bad one never costs the value."""
    usable: dict[str, float] = {}
    for name, text in texts.items():
        with contextlib.suppress(ValueError):
            usable |= space.accept_gradient({name: printed.number(text)})
    return usable, [name for name in texts if name not in usable]


def _without_a_result(report: Report, state: State, reason: str | None) -> Ending:
    """With what such a trial still has."""
    return Ending(
        state,
        reason=reason,
        metrics=numbers(report.get("metrics", {})) or None,
        notes={"host": report["host"], "started": report["started"]},
        run_time=report["run_time"],
        cost=report.get("cost"),
        finished_at=report["finished"],
    )


def ending(space: Space, goal: Goal, report: Report) -> Ending:
    # Killed, or warned that it soon would be.
    is_cut_short = report.get("exit") in _KILLED or report.get("signalled", False)
    failure = _without_a_result(report, State.FAILED, _failure(report)).changed(
        was_told_to_end=report.get("stopped_by") == "stop",
        was_interrupted=is_cut_short and not report.get("stopped_by"),
    )
    if failure.reason:
        return failure
    try:
        result = _result(goal, report)
    except ValueError as error:
        is_silent = report["result"] is None and not report.get("metrics")
        return failure.changed(reason=str(error), is_silent=is_silent)
    grad, dropped = _gradients(space, report["gradients"])
    told = outcome.told(space, result, grad)
    found = failure.changed(
        state=told.state,
        reason=told.reason,
        value=told.value,
        grad=told.grad,
        metrics=failure.metrics if told.metrics is None else told.metrics,
    )
    warnings = _warnings(report, failure.metrics or {}, dropped)
    return found.with_warning("; ".join(warnings)) if warnings else found


def _warnings(report: Report, metrics: dict[str, float], dropped_slopes: list[str]) -> list[str]:
    warnings = list(report.get("warnings", []))
    texts = [name for name in report.get("metrics", {}) if name not in metrics]
    if texts:
        warnings.append(f"the metrics {texts[:5]} were left out: they are not numbers")
    if dropped_slopes:
        warnings.append(
            f"GRAD lines for {dropped_slopes[:5]} were ignored: each needs a float parameter's "
            "name and a finite number"
        )
    return warnings


def as_interrupted(trial: Trial, ending: Ending) -> Ending:
    """For a run that can go on. One that saves and exits with 0 has not finished for all that."""
    if ending.state != State.COMPLETE:
        return ending.changed(state=State.LOST, is_silent=False)
    if not (trial.step and trial.total and trial.step < trial.total):
        return ending
    return Ending(
        State.LOST,
        reason="a signal ended it before its last step",
        notes=ending.notes,
        run_time=ending.run_time,
        finished_at=ending.finished_at,
    )


def ending_without_result(
    status: Status | None, report: Report | None, *, submitted: bool
) -> Ending:
    """For a job that is over. If its report is only late, as on NFS, it will still be taken."""
    state = State(status.state) if status else State.LOST
    if status:
        reason = status.detail or f"its runner reports it {status.state}"
    elif report:
        reason = "it was cancelled"
    elif submitted:
        reason = "its job was cancelled or vanished without a report"
    else:
        reason = "the driver stopped before it had submitted the job"
    found = _without_a_result(report, state, reason) if report else Ending(state, reason=reason)
    return found.changed(is_presumed=state == State.LOST, was_interrupted="time limit" in reason)
