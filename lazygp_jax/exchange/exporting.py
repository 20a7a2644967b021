"""A study as JSON or CSV."""

from __future__ import annotations

import csv
import io
from pathlib import Path
from typing import Any

from lazygp_jax.exchange import cells, columns
from lazygp_jax.storage import versions
from lazygp_jax.storage.trial import STATES, Trial
from lazygp_jax.study.study import Study


def _trial(trial: Trial, directory: Path | None) -> dict[str, Any]:
    log = trial.notes.get("output")
    return {
        "id": trial.id,
        "state": trial.state,
        "params": trial.params,
        "value": trial.value,
        "grad": trial.grad,
        "origin": trial.origin,
        "reason": trial.reason,
        "prediction": trial.prediction and trial.prediction._asdict(),
        "created_at": cells.iso_time(trial.created_at),
        "finished_at": cells.iso_time(trial.finished_at),
        "run_time": trial.run_time,
        "output": f"{directory}/{log}" if log else None,
        "notes": trial.notes,
    }


def as_json(study: Study) -> dict[str, Any]:
    now = study.snapshot()
    record, directory = now.record, now.directory
    states = [trial.state for trial in record.trials.values()]
    return {
        "format": versions.FORMAT,
        **now.settings.plain(),
        "counts": {state: states.count(state) for state in STATES},
        "best": record.best and _trial(record.best, directory),
        "trials": [_trial(trial, directory) for trial in record.trials.values()],
    }


def _safe(value: Any) -> Any:
    return cells.defused(value) if isinstance(value, str) else value


def as_csv(source: Study) -> str:
    study = as_json(source)
    names, own = (
        list(study["space"]),
        [name for name in columns.OWN if name not in ("feasible", "curve")],
    )
    sloped = [name for name in names if any(name in trial["grad"] for trial in study["trials"])]
    reserved = {alias for name, more in columns.OWN.items() for alias in (name, *more)}
    clash = any(
        n.lower() in reserved or n.lower().startswith((*columns.PARAMETER_PREFIXES, "grad_"))
        for n in names
    )
    headings = [f"params_{name}" if clash else name for name in names]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(map(_safe, [*own[:3], *headings, *(f"grad_{n}" for n in sloped), *own[3:]]))
    for trial in study["trials"]:
        params = ["None" if value is None else value for value in trial["params"].values()]
        slopes = [trial["grad"].get(name) for name in sloped]
        facts = [trial[name] for name in own]
        writer.writerow(map(_safe, [*facts[:3], *params, *slopes, *facts[3:]]))
    return text.getvalue()
