"""A study as JSON or CSV."""

from __future__ import annotations

import collections
import csv
import io
import json
import math
from pathlib import Path
from typing import Any

from lazygp_jax.core import effort, outcome, ranking
from lazygp_jax.core.gain import Gain
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Recommendation, Trial
from lazygp_jax.exchange import cells, columns
from lazygp_jax.storage.journal import versions
from lazygp_jax.study.analysis import answer
from lazygp_jax.study.study import Study
from lazygp_jax.study.watcher import Watcher

_METRIC = "metrics."


def _trial(trial: Trial, directory: Path | None) -> dict[str, Any]:
    log = trial.notes.get("output")
    folder = trial._at_home().directory(trial.id)  # `trial.directory` may make it
    return {
        "id": trial.id,
        "state": trial.state,
        "params": trial.flat_params,
        "value": trial.value,
        "metrics": outcome.stored(trial.metrics),
        "feasible": trial.feasible,
        "curve": trial.curve,
        "total": trial.total,
        "cost": effort.reported_cost(trial),
        "grad": trial.grad,
        "origin": trial.origin,
        "proposer": trial.proposer,
        "reason": trial.reason,
        "prediction": trial.prediction and trial.prediction._asdict(),
        "created_at": cells.iso_time(trial.created_at),
        "finished_at": cells.iso_time(trial.finished_at),
        "run_time": trial.run_time,
        "output": f"{directory}/{log}" if log else None,
        "directory": str(folder) if folder.is_dir() else None,
        "notes": trial.notes,
    }


def _answer(found: Recommendation) -> dict[str, Any]:
    trial = found.trial
    return {
        "trial": trial and trial.id,
        "params": found.flat_params,
        "median": found.median,
        "lower": found.lower if math.isfinite(found.lower) else None,
        "upper": found.upper if math.isfinite(found.upper) else None,
        "basis": found.basis,
        "directory": str(trial.directory) if trial and answer.has_folder(trial) else None,
        **({"gain": _gain(found.gain)} if found.gain else {}),
    }


def _gain(gain: Gain) -> dict[str, Any]:
    changes = {
        name: change._asdict() | {"matters": change.matters}
        for name, change in gain.changes.items()
    }
    return gain._asdict() | {"changes": changes}


def as_json(study: Study) -> dict[str, Any]:
    found = Watcher(study).answer()
    return {**_settings_and_trials(study), "answer": found and _answer(found)}


def _settings_and_trials(study: Study) -> dict[str, Any]:
    front = study.front  # first, so that its trials are among those read next
    settings = study.settings
    trials = study.trials
    rows = {trial.id: _trial(trial, study.directory) for trial in trials}
    front = [trial for trial in front if trial.id in rows]
    best = ranking.best(front, settings.sign) if settings.goal.is_single else None
    states = collections.Counter(row["state"] for row in rows.values())
    return {
        "format": versions.FORMAT,
        **settings.plain(),
        "counts": {state: states[state] for state in State},
        "best": best and rows[best.id],
        "front": [trial.id for trial in front],
        "trials": list(rows.values()),
    }


def _safe(value: Any) -> Any:
    return cells.defused(value) if isinstance(value, str) else value


def _parameter_headings(names: list[str], taken: list[str]) -> list[str]:
    reserved = {alias for name, more in columns.OWN.items() for alias in (name, *more)} | {*taken}
    prefixes = (*columns.PARAMETER_PREFIXES, "grad_", _METRIC)
    clash = any(name.lower() in reserved or name.lower().startswith(prefixes) for name in names)
    return [f"params_{name}" if clash else name for name in names]


def as_csv(source: Study) -> str:
    """A column for metrics, feasibility, curves or costs is there only if the study has any."""
    study = _settings_and_trials(source)
    names, trials = list(study["space"]), study["trials"]
    sloped = [name for name in names if any(name in trial["grad"] for trial in trials)]
    objectives = study["direction"] if isinstance(study["direction"], dict) else {}
    metrics = [*dict.fromkeys([*objectives, *(name for t in trials for name in t["metrics"])])]
    first = ["id", "state", "value"][: 2 if len(objectives) > 1 else 3]
    unused = {"id", "state", "value"} | (set() if "constraints" in study else {"feasible"})
    unused |= set() if any(trial["curve"] for trial in trials) else {"curve"}
    last = [name for name in columns.OWN if name not in unused]
    last += [name for name in columns.OF_A_CURVE if any(t[name] is not None for t in trials)]
    headings = [*first, *_parameter_headings(names, last), *(_METRIC + name for name in metrics)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(map(_safe, [*headings, *(f"grad_{name}" for name in sloped), *last]))
    for trial in trials:
        trial["curve"] = json.dumps(trial["curve"], separators=(",", ":")) if trial["curve"] else ""
        params = [trial["params"].get(name, "") for name in names]
        row = [
            *(trial[name] for name in first),
            *("None" if value is None else value for value in params),
            *(float(trial["metrics"][n]) if n in trial["metrics"] else "" for n in metrics),
            *(trial["grad"].get(name) for name in sloped),
            *(trial[name] for name in last),
        ]
        writer.writerow(map(_safe, row))
    return text.getvalue()
