"""The running trials that a run must beat, as well as the best result."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lazygp_jax.core.curve import Curve
from lazygp_jax.core.history import History
from lazygp_jax.models import curves
from lazygp_jax.search import curve_table, forecasts

_MOST_RIVALS = 8  # of one run, by their latest losses, which bounds the cost of a report


def _rungs(runs: Sequence[Curve], max_steps: int) -> np.ndarray:
    return np.array([curve_table.rung_at(run, run.steps[-1], max_steps) for run in runs])


def ends_to_beat(
    model: curves.Model, runs: Sequence[Curve], history: History, max_steps: int
) -> np.ndarray:
    """For each of some runs of one context, the least forecast among its rivals, or infinity.

    A rival is at most a rung behind, so that newcomers cannot keep every run from finishing.
    """
    running = forecasts.running_curves(history).values()
    others = forecasts.in_context(running, history, runs[0].params)
    others.sort(key=lambda run: run.losses[-1])
    is_rival = _rungs(others, max_steps) >= _rungs(runs, max_steps)[:, None] - 1
    is_rival &= np.array([id(run) for run in runs])[:, None] != [id(run) for run in others]

    # A run that has gone silent may never finish, so it holds back no run that started later.
    started = np.array([run.started_after for run in runs])
    is_rival &= started[:, None] <= [run.reported_after for run in others]

    is_rival &= is_rival.cumsum(axis=1) <= _MOST_RIVALS
    counted = np.flatnonzero(is_rival.any(axis=0))
    if not len(counted):
        return np.full(len(runs), np.inf)
    _, found = forecasts.of_curves(model, [others[i] for i in counted], history, max_steps)
    return np.where(is_rival[:, counted], found.mean[:, 0], np.inf).min(axis=1)
