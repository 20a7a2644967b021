"""What a run does after each report. A new rule is a file here, and a line in `RULES`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from lazygp_jax.search.schedulers import halving, median, model
from lazygp_jax.search.schedulers.base import EarlyStopping, Limits, Rule, Scheduler

RULES: dict[str, Callable[[Limits], Rule] | None] = {
    "model": model.build,
    "halving": halving.build,
    "median": median.build,
    "none": None,
}


def build(stopping: Any, max_steps: int | None, grace_steps: int, resumable: bool) -> Scheduler:
    """`stopping` is a rule's name, or the user's own rule."""
    if max_steps is None:
        return Scheduler(None)
    limits = Limits(max_steps, grace_steps, resumable)
    if callable(stopping):
        return EarlyStopping(limits, stopping)
    if stopping not in RULES:  # the user's own, whose code is not stored
        return Scheduler(
            max_steps, "This study was opened without your own stopping rule, so it stops no trial."
        )
    rule = RULES[stopping]
    return EarlyStopping(limits, rule(limits), rule(limits)) if rule else Scheduler(max_steps)
