"""Turns a job's report, or the lack of one, into the fields of its trial's last event."""

from __future__ import annotations

import contextlib
import signal
from typing import Any

from lazygp_jax.runners import printed
from lazygp_jax.runners.protocol import Status
from lazygp_jax.space.encoding import Space
from lazygp_jax.storage import outcome

Report = dict[str, Any]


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
    if report["result"] is None:
        return "no result: no line of its output starts with a match of result_regex"
    try:
        printed.number(report["result"])
    except ValueError:
        return f"its result, {report['result']!r}, is not a number"
    return None


def _gradients(space: Space, texts: dict[str, str]) -> tuple[dict[str, float], list[str]]:
    """The usable derivatives, and the names of the rest. A bad one never costs the value."""
    usable: dict[str, float] = {}
    for name, text in texts.items():
        with contextlib.suppress(ValueError):
            usable |= space.accept_gradient({name: printed.number(text)})
    return usable, [name for name in texts if name not in usable]


def _timing(report: Report) -> dict[str, Any]:
    notes = {"host": report["host"], "started": report["started"]}
    return {"time": report["finished"], "run_time": report["run_time"], "notes": notes}


def ending(space: Space, report: Report) -> dict[str, Any]:
    fields = _timing(report)
    if reason := _failure(report):
        return fields | {"state": "failed", "reason": reason}
    grad, dropped = _gradients(space, report["gradients"])
    warnings = list(report.get("warnings", []))
    if dropped:
        warnings.append(
            f"GRAD lines for {dropped[:5]} were ignored: each needs a float parameter's name and "
            "a finite number"
        )
    if warnings:
        fields["notes"]["warning"] = "; ".join(warnings)
    return fields | outcome.fields(space, printed.number(report["result"]), grad)


def ending_without_result(
    status: Status | None, report: Report | None, *, submitted: bool
) -> dict[str, Any]:
    """For a job that is over. If its report is only late, as on NFS, it will still be taken."""
    if status:
        state, reason = status.state, status.detail or f"its runner reports it {status.state}"
    elif report:
        state, reason = "lost", "it was cancelled"
    elif submitted:
        state, reason = "lost", "its job was cancelled or vanished without a report"
    else:
        state, reason = "lost", "the driver stopped before it had submitted the job"
    fields = {"state": state, "reason": reason} | ({"presumed": True} if state == "lost" else {})
    return (_timing(report) if report else {}) | fields
