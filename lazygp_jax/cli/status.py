"""`lazygp exp`, and the wording of trials that the other commands share."""

from __future__ import annotations

import json
import queue
import shlex
import threading
import warnings
from typing import Any

from lazygp_jax.cli.arguments import Flags
from lazygp_jax.exchange import exporting
from lazygp_jax.runners import Unreachable
from lazygp_jax.runners.jobs import Jobs
from lazygp_jax.runners.program import as_flags
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import output
from lazygp_jax.storage.stores import Directory
from lazygp_jax.storage.trial import STATES, Trial, duration, short

_SECONDS_FOR_SCHEDULER = 2.0


def spelt(params: Params) -> str:
    return output.printable(shlex.join(as_flags(params)))


def _one_line(text: str) -> str:
    return " ".join(output.printable(text).split())


def best_so_far(store: Directory) -> str:
    best = store.record.best
    return f"best {short(best.value)} (trial {best.id})" if best else "no result yet"


def best_line(best: Trial) -> str:
    return f"Best: trial {best.id}, value {best.value!r}, with {spelt(best.params)}"


def _remark(store: Directory, trial: Trial) -> str:
    """Why the trial has no value and where to look, or what was amiss in one that has."""
    if trial.state == "running":
        return f"job {trial.notes['job_id']}" if "job_id" in trial.notes else ""
    if trial.state == "complete":
        return _one_line(str(trial.notes.get("warning", "")))
    log = output.log_path(store.path, trial)
    return _one_line(trial.reason or "") + (f" (log: {log})" if log and log.exists() else "")


def summary(store: Directory, trial: Trial) -> str:
    remark = _remark(store, trial)
    if trial.state != "complete":
        return f"trial {trial.id} {trial.state}: {remark}"
    params = _one_line(" ".join(f"{name}={short(value)}" for name, value in trial.params.items()))
    line = f"trial {trial.id}: {short(trial.value)} in {duration(trial.run_time)} with {params}"
    return line + (f" ({remark})" if remark else "")


def refresh(store: Directory) -> None:
    """Collect finished jobs, as far as that can be done quickly and is allowed."""
    jobs = Jobs(store)
    answers: queue.Queue[Any] = queue.Queue()

    def poll() -> None:
        try:
            answers.put(jobs.poll(polled))
        except Exception as error:
            answers.put(error)

    try:
        jobs.collect()
        if polled := jobs.submitted():
            threading.Thread(target=poll, daemon=True).start()
            if isinstance(answer := answers.get(timeout=_SECONDS_FOR_SCHEDULER), Exception):
                raise answer
            jobs.settle(polled, answer)
    except (queue.Empty, Unreachable, OSError, ValueError) as error:
        why = str(error) or "the scheduler is slow to answer"
        warnings.warn(f"Some trials shown as running may have ended: {why}", stacklevel=1)


def _table(store: Directory, trials: list[Trial]) -> str:
    rows = [["id", "state", "value", *map(_one_line, store.settings.space), "time", "origin", ""]]
    for trial in trials:
        value = "" if trial.value is None else short(trial.value)
        params = [_one_line(short(value)) for value in trial.params.values()]
        facts = [duration(trial.run_time), trial.origin, _remark(store, trial)]
        rows.append([str(trial.id), trial.state, value, *params, *facts])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def define(flags: Flags) -> None:
    flags.switch("json", "Print a JSON object, as `export --format json` does.")


def exp(flags: Flags) -> None:
    """Collect finished jobs, and show every trial and the best."""
    store = Directory(flags.path)
    refresh(store)
    if flags.json:
        print(json.dumps(exporting.as_json(store)))
        return
    with store.reading() as record:
        trials, best = list(record.trials.values()), record.best
    if trials:
        print(_table(store, trials), end="\n\n")
    states = [trial.state for trial in trials]
    counts = ", ".join(f"{states.count(state)} {state}" for state in STATES if state in states)
    print(f"{store.path} ({store.settings.direction}): {counts or 'no trials yet'}")
    if best:
        print(best_line(best))
