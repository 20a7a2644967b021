"""Trials as a pandas DataFrame. The prefixes keep users' names apart from ours and each other."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lazygp_jax import extras
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Space

_OF_A_STEP = ["id", "state", "step", "value"]
_OF_A_TRIAL = [
    "id",
    "state",
    "value",
    "feasible",
    "origin",
    "seed",
    "step",
    "cost",
    "run_time",
    "reason",
]


def _prefixed(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}_{name}": value for name, value in values.items()}


def _columns_of(trial: Trial) -> dict[str, Any]:
    own = {name: getattr(trial, name) for name in _OF_A_TRIAL}
    return own | {"state": trial.state.value} | _prefixed("params", trial.flat_params)


def _trial_row(trial: Trial) -> dict[str, Any]:
    return _columns_of(trial) | _prefixed("metrics", trial.metrics)


def _step_rows(trial: Trial, objective: str) -> Iterator[dict[str, Any]]:
    own = _columns_of(trial)
    metrics_by_step = trial._step_metrics or {}
    for step, value in trial.curve:
        value_alone = {objective: value} if trial.metrics else {}
        metrics = metrics_by_step.get(step, value_alone)
        yield own | {"step": step, "value": value} | _prefixed("metrics", metrics)


def of(trials: Sequence[Trial], space: Space, objective: str, steps: bool) -> Any:
    extras.require("pandas", "pandas")
    import pandas

    if steps:
        rows = [row for trial in trials for row in _step_rows(trial, objective)]
    else:
        rows = [_trial_row(trial) for trial in trials]
    columns = dict.fromkeys(_OF_A_STEP if steps else _OF_A_TRIAL)
    columns |= _prefixed("params", space)
    columns |= {name: None for row in rows for name in row if name.startswith("metrics_")}
    return pandas.DataFrame(rows, columns=list(columns))
