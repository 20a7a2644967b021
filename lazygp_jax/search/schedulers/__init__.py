"""What a run does after each report. A new rule is a file here, and a line in `RULES`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from lazygp_jax.search.schedulers import halving, median, model
from lazygp_jax.search.schedulers.base import ByRule, Limits, Policy, Rule
from lazygp_jax.search.schedulers.scheduler import EarlyStopping, Scheduler

RULES: dict[str, Callable[[Limits], Policy | Rule] | None] = {
    "model": model.ByModel,
    "halving": halving.Halving,
    "median": median.build,
    "none": None,
}
_WITHOUT_ITS_RULE = "This study was opened without your own stopping rule, so it stops no trial."


def build(stopping: Any, max_steps: int | None, grace_steps: int, resumable: bool) -> Scheduler:
    """`stopping` is a rule's name, or the user's own rule."""
    if max_steps is None:
        return Scheduler(None)
    limits = Limits(max_steps, grace_steps, resumable)
    if callable(stopping):
        return EarlyStopping(limits, ByRule(stopping))
    if stopping not in RULES:  # the user's own, whose code is not stored
        return Scheduler(max_steps, _WITHOUT_ITS_RULE)
    make = RULES[stopping]
    if make is None:
        return Scheduler(max_steps)
    rule = make(limits)
    return EarlyStopping(limits, rule if isinstance(rule, Policy) else ByRule(rule))
