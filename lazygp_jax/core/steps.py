"""One report of a run."""

from __future__ import annotations

from typing import Any, NamedTuple

from lazygp_jax.core import outcome
from lazygp_jax.space.parameters import is_finite_number, plain

STEP_LIMIT = 2**53  # below it, a float holds every whole number


class Step(NamedTuple):
    """What a generator yields to say more than its value.

    Attributes:
        value: the validation result, or a dict of metrics.
        step: counts from 1. By default, it is one more than the last.
        total: how many steps this run has, if that is not `max_steps`.
        cost: the run's cost so far, in a unit of your own.
    """

    value: Any
    step: Any = None
    total: int | None = None
    cost: float | None = None


def checked_step(step: Any, what: str = "A step") -> int:
    number = plain(step)
    is_whole = is_finite_number(number) and number == int(number)
    if not (is_whole and 1 <= number < STEP_LIMIT):
        raise ValueError(f"{what} is a whole number that counts from 1, not {step!r}.")
    return int(number)


def checked_cost(cost: Any) -> float:
    number = outcome.number(cost, "cost")
    if not (is_finite_number(number) and number >= 0):
        raise ValueError(
            f"cost is the run's cost so far, a number that is 0 or more, not {cost!r}."
        )
    return number


def checked(given: Step) -> Step:
    """With plain numbers, which cross between processes without their library."""
    return Step(
        outcome.result(given.value),
        None if given.step is None else checked_step(given.step),
        None if given.total is None else checked_step(given.total, "total, the run's last step,"),
        None if given.cost is None else checked_cost(given.cost),
    )
