"""Keeps a study within its `total_cost`."""

from __future__ import annotations

import dataclasses
import math

from lazygp_jax.core.curve import Curve
from lazygp_jax.core.decisions import Outlook
from lazygp_jax.search import costs
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record


class CostSpent(Exception):
    """The next run is not expected to fit into what is left of `total_cost`."""


def _progress(curve: Curve | None) -> float:
    return min(curve.progress, 1) if curve and curve.length else 0.0


def with_cost_left(outlook: Outlook, record: Record) -> Outlook:
    """Less what the runs under way will still spend, which may be all until one shows a cost."""
    if outlook.total_cost == math.inf:
        return outlook
    left = outlook.total_cost - record.cost_used
    for trial in record.running.values():
        progress = _progress(trial._curve)
        expected = costs.of_params(record.history, trial.flat_params)
        if expected is not None:
            left -= float(expected.upper[0]) * (1 - progress)
        elif progress and trial.id in record.costs:
            left -= record.costs[trial.id] * (1 / progress - 1)
        else:
            left = 0.0
    return dataclasses.replace(outlook, cost=left)


def fits(outlook: Outlook, record: Record, params: Params, curve: Curve | None = None) -> bool:
    """Whether a run may start, or with its `curve` go on."""
    if outlook.total_cost == math.inf:
        return True
    now = with_cost_left(outlook, record)
    expected = costs.of_params(record.history, params)
    if expected is None:
        return now.cost > 0
    share_left = 1 - _progress(curve)
    return bool(now.has_room_for(expected.median * share_left, expected.upper * share_left))


def must_end(outlook: Outlook, record: Record, curve: Curve) -> bool:
    """Whether the run's next report would overshoot the limit by more than is allowed."""
    if outlook.total_cost == math.inf or not (curve.cost and curve.length) or curve.progress >= 1:
        return False
    next_reports = len(record.running) * curve.cost / len(curve.steps)
    return record.cost_used + next_reports > outlook.total_cost + outlook.overshoot
