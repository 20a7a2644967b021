"""Stopping rules. Each takes a running trial's curve and the history, and says whether to stop."""

from __future__ import annotations

import bisect
import math
import statistics
from collections.abc import Callable
from typing import Any

from lazygp_jax.search.forecast import Forecaster
from lazygp_jax.search.history import Curve, History
from lazygp_jax.search.options import Options

Rule = Callable[[Curve, History], Any]  # a true answer stops the run, and text is its reason

_REDUCTION = 3
_RUNS_FOR_A_MEDIAN = 5
_RECENT_RUNS = 200  # the baselines compare with no more, which bounds the cost of a report


def _losses_at(step: int, history: History) -> list[float]:
    """Of the latest finished runs that got that far."""
    found = []
    for result in history.results[-_RECENT_RUNS:]:
        if (curve := result.curve) and curve.steps[-1] >= step:
            found.append(curve.losses[bisect.bisect_left(curve.steps, step)])
    return found


def median(curve: Curve, history: History) -> str | None:
    """Stop a run that is worse than the median of the earlier ones at the same step."""
    others = _losses_at(curve.steps[-1], history)
    if len(others) >= _RUNS_FOR_A_MEDIAN and curve.losses[-1] > statistics.median(others):
        return "it was worse than the median run at this step"
    return None


def halving(first_rung: int) -> Rule:
    """Asynchronous successive halving: at each rung, only the best third goes on."""

    def rungs_passed(step: int) -> int:
        return math.floor(math.log(step / first_rung, _REDUCTION) + 1e-9) if step else -1

    def rule(curve: Curve, history: History) -> str | None:
        rung = rungs_passed(curve.steps[-1])
        if rung < 0 or (len(curve.steps) > 1 and rung == rungs_passed(curve.steps[-2])):
            return None
        others = _losses_at(first_rung * _REDUCTION**rung, history)
        if sum(loss < curve.losses[-1] for loss in others) >= max(
            1, (len(others) + 1) // _REDUCTION
        ):
            return "it was not in the best third of the runs at this rung"
        return None

    return rule


def by_model(forecaster: Forecaster) -> Rule:
    def rule(curve: Curve, history: History) -> str | None:
        before = curve.steps[-2] if len(curve.steps) > 1 else 0
        is_new_look = forecaster.look(curve.steps[-1]) > forecaster.look(before)
        if is_new_look and not forecaster.is_worth_continuing(curve, history):
            return "it was unlikely to improve enough on the best"
        return None

    return rule


RULES: dict[str, Callable[[Options, Forecaster], Rule]] = {
    "model": lambda options, forecaster: by_model(forecaster),
    "halving": lambda options, forecaster: halving(
        max(options.grace_steps + 1, forecaster.max_steps // 100)
    ),
    "median": lambda options, forecaster: median,
    "none": lambda options, forecaster: lambda curve, history: None,
}


def is_screening(options: Options, history: History) -> bool:
    """Whether a poor trial costs only a small part of a full run."""
    is_cheap = 2 * (options.grace_steps + 1) < (options.max_steps or 0)
    return is_cheap and options.stopping != "none" and history.has_curves


def has_exploded(curve: Curve, history: History) -> bool:
    """Whether the loss is a hundred times the run's first, and as far beyond the best result."""
    first, last = curve.losses[0], curve.losses[-1]
    best = history.best_loss if math.isfinite(history.best_loss) else first
    return last - first > 100 * max(abs(first), abs(best), abs(first - best)) > 0
