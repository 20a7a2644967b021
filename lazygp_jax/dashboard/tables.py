"""The page's summary and the rows of its table."""

from __future__ import annotations

import collections
import math
import secrets
from typing import Any

from lazygp_jax.core import effort
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial, duration
from lazygp_jax.plots import fronts, learning
from lazygp_jax.plots.view import View
from lazygp_jax.space.parameters import is_finite_number

_MOST_METRICS = 40  # columns


def _cell(value: Any) -> Any:
    return value if is_finite_number(value) else str(value)


def row(view: View, trial: Trial) -> dict[str, Any]:
    """An inactive parameter, or a metric that the trial lacks, is None."""
    params, metrics = trial.flat_params, trial.metrics
    if trial.value is not None:
        metrics = metrics | {view.goal.objectives[0]: trial.value}
    elif trial.step and not metrics:
        metrics = {view.goal.objectives[0]: trial.curve[-1][1]}
    forecast = view.forecast(trial) if trial.state == State.RUNNING and trial.step else None
    return {
        "id": trial.id,
        "state": trial.state,
        "value": trial.value,
        "params": [_cell(params[name]) if name in params else None for name in view.space],
        "metrics": [
            _cell(metrics[n]) if n in metrics else None for n in view.metrics[:_MOST_METRICS]
        ],
        "feasible": trial.feasible,
        "step": trial.step,
        "total": trial.total,
        "cost": effort.reported_cost(trial),
        "forecast": forecast and list(forecast),
        "origin": trial.origin,
        "proposer": trial.proposer,
        "reason": trial.reason or trial.notes.get("warning"),
        "run_time": effort.seconds(trial),
        "duration": duration(effort.seconds(trial)),
        "created_at": trial.created_at,
        "prediction": trial.prediction and list(trial.prediction),
        "job": trial.notes.get("job_id"),
        "output": trial.notes.get("output"),
    }


def _goal(view: View) -> str:
    text = direction = view.settings.direction
    if isinstance(direction, dict):
        text = ", ".join(f"{way} {name}" for name, way in direction.items())
    limits = " and ".join(view.settings.constraints)
    return f"{text}, subject to {limits}" if limits else text


def _range(view: View, name: str) -> list[float]:
    values = view.of(name).values_of(view.front)
    return [float(values.min()), float(values.max())] if len(values) else [math.nan] * 2


def summary(view: View) -> dict[str, Any]:
    states, goal = collections.Counter(trial.state for trial in view.trials), view.goal
    has_curves = view.settings.options.max_steps or any(trial.step for trial in view.trials)
    return {
        "direction": view.settings.direction,
        "goal": _goal(view),
        "constraints": view.settings.constraints,
        "names": list(view.space),
        "objectives": goal.objectives,
        "signs": goal.signs,
        "metrics": view.metrics[:_MOST_METRICS],
        "fronts": fronts.pairs(view),
        "has_curves": bool(has_curves),
        "has_totals": len({trial.total for trial in view.trials} - {None}) > 1,
        "resumable": view.settings.options.resumable,
        "cost": effort.total_cost(view.trials),
        "savings": learning.savings(view),
        "notices": view.notices(),
        "total": len(view.trials),
        "counts": {state: states[state] for state in State},
        "infeasible": sum(trial.feasible is False for trial in view.trials),
        "run_time": duration(sum(effort.seconds(trial) or 0 for trial in view.trials)),
        "best": view.best and row(view, view.best),
        "front": {
            "ids": [trial.id for trial in view.front],
            "ranges": [_range(view, name) for name in goal.objectives],
        },
        "chosen": view.chosen and row(view, view.chosen),
    }


class Changes:
    """Notes when each trial was last seen to change, so that a page is sent only what it lacks."""

    def __init__(self) -> None:
        self._shape: Any = None
        self._series, self._clock = "", 0
        self._seen: dict[int, tuple[tuple, int]] = {}

    def _note(self, view: View) -> None:
        shape = view.settings.plain(), view.metrics[:_MOST_METRICS]
        if shape != self._shape or self._seen.keys() - {trial.id for trial in view.trials}:
            self._shape, self._series, self._seen = shape, secrets.token_hex(4), {}
        self._clock += 1
        for t in view.trials:
            stamp = t.state, t.created_at, t.finished_at, t.step, len(t.notes), len(t.metrics)
            is_live = t.state in (State.RUNNING, State.LOST)
            if is_live or self._seen.get(t.id, (None,))[0] != stamp:
                self._seen[t.id] = stamp, self._clock

    def since(self, cursor: str, view: View) -> tuple[list[Trial], bool, str]:
        """The trials to send, whether those are only the changed ones, and the next cursor."""
        self._note(view)
        series, _, clock = cursor.partition("-")
        is_partial = series == self._series and clock.isdecimal() and len(clock) < 19
        then = int(clock) if is_partial else 0
        changed = [trial for trial in view.trials if self._seen[trial.id][1] > then]
        return changed, is_partial, f"{self._series}-{self._clock}"
