"""The page's summary and the rows of its table."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from lazygp_jax.core import effort, ranking
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Recommendation, Trial, duration, short
from lazygp_jax.dashboard.tally import Tally
from lazygp_jax.plots import fronts, learning, methods, sizes, surfaces
from lazygp_jax.space.parameters import is_finite_number
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.analysis import answer, gain

_LARGEST_WHOLE = 2**53  # that a page's numbers hold exactly


class Moment(NamedTuple):
    """The study, now or when a trial was chosen."""

    tally: Tally
    front: list[Trial]
    forecast: Callable[[Trial], Prediction[float] | None]
    notices: list[str]
    answer: Recommendation | None
    silent: Collection[int] = ()
    chosen: Trial | None = None


def _cell(value: Any) -> Any:
    is_too_long = isinstance(value, int) and abs(value) > _LARGEST_WHOLE
    return value if is_finite_number(value) and not is_too_long else str(value)


def _cells(settings: Settings, params: dict[str, Any]) -> list[Any]:
    return [_cell(params[name]) if name in params else None for name in settings.space]


def _broken(settings: Settings, trial: Trial, values: dict[str, Any]) -> str | None:
    """The constraints that an infeasible trial breaks, with its values."""
    if trial.feasible is not False:
        return None
    texts = []
    for each in (*settings.goal.constraints, *settings.space.constraints):
        if values.keys() >= set(each.names) and not each.holds(values):
            own = ", ".join(f"{name} is {short(values[name])}" for name in sorted(each.names))
            texts.append(f"breaks {each.text} ({own})")
    return "; ".join(texts) or "a metric that a constraint names is missing"


def row(moment: Moment, trial: Trial) -> dict[str, Any]:
    """An inactive parameter, or a metric that the trial lacks, is None."""
    settings, params, metrics = moment.tally.settings, trial.flat_params, trial.metrics
    if trial.value is not None:
        metrics = metrics | {settings.goal.objectives[0]: trial.value}
    elif trial.step and not metrics:
        metrics = {settings.goal.objectives[0]: trial.curve[-1][1]}
    forecast = moment.forecast(trial) if trial.state == State.RUNNING and trial.step else None
    reasons = trial.reason, _broken(settings, trial, metrics | params), trial.notes.get("warning")
    return {
        "id": trial.id,
        "state": trial.state,
        "silent_since": effort.last_heard(trial) if trial.id in moment.silent else None,
        "value": trial.value,
        "params": _cells(settings, params),
        "python": repr(trial.params),
        "metrics": [_cell(metrics[n]) if n in metrics else None for n in moment.tally.metrics],
        "feasible": trial.feasible,
        "step": trial.step,
        "total": trial.total,
        "cost": effort.reported_cost(trial),
        "forecast": forecast and list(forecast),
        "origin": trial.origin,
        "proposer": trial.proposer,
        "reason": "; ".join(map(str, filter(None, reasons))) or None,
        "traceback": trial.traceback and str(trial.traceback),
        "run_time": effort.seconds(trial),
        "duration": duration(effort.seconds(trial)),
        "created_at": trial.created_at,
        "prediction": trial.prediction and list(trial.prediction),
        "job": trial.notes.get("job_id"),
        "output": trial.notes.get("output"),
    }


def _goal(settings: Settings) -> str:
    text = direction = settings.direction
    if isinstance(direction, dict):
        text = ", ".join(f"{way} {name}" for name, way in direction.items())
    limits = " and ".join(settings.constraints)
    return f"{text}, subject to {limits}" if limits else text


def _range(front: Sequence[Trial], name: str) -> list[float]:
    values = [trial.metrics[name] if trial.value is None else trial.value for trial in front]
    return [min(values, default=math.nan), max(values, default=math.nan)]


def _prior(settings: Settings) -> str:
    """What the search was given to start from."""
    problem = settings.problem
    sources = [f"the earlier study “{earlier.name}”" for earlier in problem.earlier]
    if problem.prior:
        sources.append(f"{len(problem.prior)} set{'s' * (len(problem.prior) > 1)} of params")
    return f"Its prior: {', '.join(sources)}." if sources else ""


def _answer(moment: Moment) -> dict[str, Any] | None:
    found = moment.answer
    if found is None:
        return None
    return {
        "trial": found.trial and row(moment, found.trial),
        "params": _cells(moment.tally.settings, found.flat_params),
        "python": repr(found.params),
        "figure": [found.median, found.lower, found.upper],
        "basis": found.basis,
        "meaning": answer.BASES[found.basis],
        "gain": gain.sentences(found.gain),
        "missing_model": answer.missing_model(moment.tally.settings, found),
    }


def summary(moment: Moment) -> dict[str, Any]:
    tally = moment.tally
    front = moment.front
    settings = tally.settings
    goal = settings.goal
    sums = tally.sums
    best = ranking.best(front, settings.sign) if goal.is_single else None
    return {
        "direction": settings.direction,
        "goal": _goal(settings),
        "constraints": settings.constraints,
        "names": list(settings.space),
        "scales": list(settings.space.scales),
        "prior": _prior(settings),
        "has_earlier": bool(settings.problem.earlier),
        "layers": surfaces.layers(settings),
        "objectives": goal.objectives,
        "signs": goal.signs,
        "metrics": tally.metrics[:],
        "fronts": fronts.pairs(goal),
        "moving": sizes.plotted(settings.space),
        "compared": settings.space.compared,
        "tuned_by_method": methods.plotted(settings.space),
        "has_curves": bool(settings.options.max_steps or sums["curves"]),
        "has_totals": len(tally.lengths) > 1,
        "resumable": settings.options.resumable,
        "repeats": settings.options.repeats,
        "cost": sums.get("cost"),
        "savings": learning.savings(int(sums["saved"]), int(sums["steps"]), bool(sums["paused"])),
        "notices": moment.notices,
        "total": len(tally.trials),
        "counts": {state: sums[state] for state in State},
        "silent": len(moment.silent),
        "now": time.time(),
        "infeasible": sums["infeasible"],
        "run_time": duration(max(sums["seconds"], 0)),
        "answer": _answer(moment),
        "best": best and row(moment, best),
        "front": {
            "ids": [trial.id for trial in front],
            "ranges": [_range(front, name) for name in goal.objectives],
        },
        "chosen": moment.chosen and row(moment, moment.chosen),
    }
