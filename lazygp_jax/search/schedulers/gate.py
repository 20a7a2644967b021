"""Where runs can be paused, even a promising one waits at a *gate* until others have been seen.

Early in a study nearly every good run beats the best so far, and to finish each is dear. So one run
passes the gate for each full run's worth of steps that is spent before it, and the best goes first.
"""

from __future__ import annotations

import math

from lazygp_jax.core.curve import Curve
from lazygp_jax.core.decisions import Outlook
from lazygp_jax.core.history import History
from lazygp_jax.search import forecasts
from lazygp_jax.search.schedulers.base import RECENT_RUNS, ROUNDING

_GATE = 1 / 4  # of a run's length


def applies(history: History, outlook: Outlook) -> bool:
    """Only where a run that waits is sure to have its turn. Limits on time and cost end a study
    without notice, and with `keeps_best` a run that holds the record is never paused."""
    can_wait = not (history.keeps_best or history.ignores_checkpoints)
    ends_with_notice = outlook.seconds == outlook.total_cost == math.inf
    has_newcomers = bool(outlook.new_trials and history.untried(1))
    is_plain = history.n_outputs == 1 and not history.space.context_names
    return can_wait and ends_with_notice and has_newcomers and is_plain


def is_at(curve: Curve) -> bool:
    return curve.has_just_reached(_GATE)


def waiting(history: History) -> list[Curve]:
    """The latest paused runs at the gate, but for those that the space no longer allows."""
    space = history.space
    latest = list(forecasts.paused_curves(history).values())[-RECENT_RUNS:]
    return [c for c in latest if is_at(c) and space.has(c.params) and space.allows(c.params)]


def room(history: History, n_arriving: int = 0) -> int:
    """How many runs may pass now. Of the running ones, `n_arriving` have yet to be let through."""
    rows = range(max(len(history) - RECENT_RUNS, 0), len(history))
    results = (history.results[row] for row in rows if row not in history.superseded)
    ended = [each.curve for each in results if each.curve and not each.curve.is_full_run]
    running = [run for run in forecasts.running_curves(history).values() if not run.is_full_run]
    spent_before = sum(min(run.progress, _GATE) for run in (*ended, *running))
    n_passed = sum(run.progress >= _GATE and not is_at(run) for run in ended)
    n_passed += sum(run.progress >= _GATE for run in running) - n_arriving
    return max(math.floor(spent_before + ROUNDING) - n_passed, 0)
