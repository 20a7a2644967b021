"""`lazygp exp`, and the wording of trials that the other commands share."""

from __future__ import annotations

import json
import shlex
from pathlib import Path

from lazygp_jax.cli.arguments import Flags
from lazygp_jax.exchange import exporting
from lazygp_jax.runners import environment
from lazygp_jax.runners.program import as_flags
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import output
from lazygp_jax.storage.trial import STATES, Trial, duration, short
from lazygp_jax.study.study import Study


def spelt(params: Params) -> str:
    return output.printable(shlex.join(as_flags(params)))


def _one_line(text: str) -> str:
    return " ".join(output.printable(text).split())


def best_so_far(study: Study) -> str:
    best = study.best_so_far
    return f"best {short(best.value)} (trial {best.id})" if best else "no result yet"


def best_line(best: Trial) -> str:
    return f"Best: trial {best.id}, value {best.value!r}, with {spelt(best.params)}"


def _remark(study: Study, trial: Trial) -> str:
    """Why the trial has no value and where to look, or what was amiss in one that has."""
    if trial.state == "running":
        return f"job {trial.notes['job_id']}" if "job_id" in trial.notes else ""
    if trial.state == "complete":
        return _one_line(str(trial.notes.get("warning", "")))
    log = output.log_path(study.directory, trial)
    return _one_line(trial.reason or "") + (f" (log: {log})" if log and log.exists() else "")


def summary(study: Study, trial: Trial) -> str:
    remark = _remark(study, trial)
    if trial.state != "complete":
        return f"trial {trial.id} {trial.state}: {remark}"
    params = _one_line(" ".join(f"{name}={short(value)}" for name, value in trial.params.items()))
    line = f"trial {trial.id}: {short(trial.value)} in {duration(trial.run_time)} with {params}"
    return line + (f" ({remark})" if remark else "")


def refreshed(directory: Path) -> Study:
    """The study, with its finished jobs collected."""
    study = Study.load(directory)
    with environment.confined_to(study.settings.options.device):
        study.jobs.collect()
    return study


def _table(study: Study, trials: list[Trial]) -> str:
    rows = [["id", "state", "value", *map(_one_line, study.space), "time", "origin", ""]]
    for trial in trials:
        value = "" if trial.value is None else short(trial.value)
        params = [_one_line(short(value)) for value in trial.params.values()]
        facts = [duration(trial.run_time), trial.origin, _remark(study, trial)]
        rows.append([str(trial.id), trial.state, value, *params, *facts])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def define(flags: Flags) -> None:
    flags.switch("json", "Print a JSON object, as `export --format json` does.")


def exp(flags: Flags) -> None:
    """Collect finished jobs, and show every trial and the best."""
    study = refreshed(flags.path)
    if flags.json:
        print(json.dumps(exporting.as_json(study)))
        return
    trials, best = study.trials, study.best_so_far
    if trials:
        print(_table(study, trials), end="\n\n")
    states = [trial.state for trial in trials]
    counts = ", ".join(f"{states.count(state)} {state}" for state in STATES if state in states)
    print(f"{study.directory} ({study.direction}): {counts or 'no trials yet'}")
    if best:
        print(best_line(best))
