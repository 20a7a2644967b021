"""Trials as a pandas DataFrame. The prefixes keep users' names apart from ours and each other."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lazygp_jax import extras
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Space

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


def _rows(trial: Trial, objective: str, steps: bool) -> Iterator[dict[str, Any]]:
    own = {name: getattr(trial, name) for name in _OF_A_TRIAL} | {"state": trial.state.value}
    own |= _prefixed("params", trial.flat_params)
    if not steps:
        yield own | _prefixed("metrics", trial.metrics)
    for step, value in trial.curve if steps else ():
        metrics = (trial._step_metrics or {}).get(step, {objective: value} if trial.metrics else {})
        yield own | {"step": step, "value": value} | _prefixed("metrics", metrics)


def of(trials: Sequence[Trial], space: Space, objective: str, steps: bool) -> Any:
    extras.require("pandas", "pandas")
    import pandas

    rows = [row for trial in trials for row in _rows(trial, objective, steps)]
    columns = dict.fromkeys(["id", "state", "step", "value"] if steps else _OF_A_TRIAL)
    columns |= _prefixed("params", space)
    columns |= {name: None for row in rows for name in row if name.startswith("metrics_")}
    return pandas.DataFrame(rows, columns=list(columns))
