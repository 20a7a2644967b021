"""Reads the trials of our own JSON export."""

from __future__ import annotations

from typing import Any

from lazygp_jax.core.state import OPEN, State
from lazygp_jax.exchange import cells
from lazygp_jax.exchange.result import ForeignTrial, Source, checked_curve


def _result(where: str, trial: dict[str, Any]) -> ForeignTrial | None:
    state = str(trial.get("state", State.COMPLETE)).lower()
    if state == State.PAUSED and trial.get("curve"):  # its checkpoint stays behind
        state = State.STOPPED
    if state in OPEN:
        return None
    metrics = trial.get("metrics") or {}
    if not isinstance(metrics, dict):
        raise ValueError(f"its metrics must be a dict of numbers, not {metrics!r}.")
    metrics = {k: float(v) if v in ("nan", "inf", "-inf") else v for k, v in metrics.items()}
    has_result = trial.get("value") is not None or metrics
    if state not in (State.FAILED, State.STOPPED) and not (state == State.COMPLETE and has_result):
        raise ValueError(
            "it must be complete with a value, stopped, failed, paused, running or lost."
        )
    return ForeignTrial(
        where,
        trial["params"],
        state,
        None if state == State.FAILED else trial.get("value"),
        metrics,
        checked_curve(trial.get("curve") or []),
        trial.get("grad") or {},
        trial.get("reason"),
        cells.epoch_seconds(trial.get("created_at")),
        cells.epoch_seconds(trial.get("finished_at")),
        cells.seconds(trial.get("run_time")),
        total=trial.get("total"),
        cost=trial.get("cost"),
    )


def read(study: Any) -> Source:
    if not isinstance(study, dict) or not isinstance(study.get("trials"), list):
        raise ValueError("it has no list of 'trials', as `lazygp export` writes.")
    source = Source(direction=study.get("direction"))
    for index, trial in enumerate(study["trials"]):
        if not (isinstance(trial, dict) and isinstance(trial.get("params"), dict)):
            raise ValueError(f"entry {index} of its trials has no 'params'.")
        where = f"trial {trial.get('id', index)}"
        try:
            result = _result(where, trial)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        if result:
            source.results.append(result)
        else:
            source.unfinished += 1
    return source
