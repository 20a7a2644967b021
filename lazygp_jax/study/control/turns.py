"""Whose turn it is to run. In a comparison, it is the method that has spent the least."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from lazygp_jax.core.decisions import Outlook
from lazygp_jax.search.proposers.design import SpaceExhausted
from lazygp_jax.space import baseline
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import arms
from lazygp_jax.storage.arms import Arm
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import spending
from lazygp_jax.study.analysis.spending import Unit


class Turn(NamedTuple):
    """An ordinary study has every turn itself."""

    record: Record
    outlook: Outlook  # its share of what is left
    method: Params | None = None
    n_sharing: int = 1


def unit_of(outlook: Outlook) -> Unit:
    """That of the limit. With none, as with `ask`, it is the steps."""
    limits = {
        Unit.COST: outlook.total_cost,
        Unit.STEPS: outlook.steps,
        Unit.SECONDS: outlook.seconds,
        Unit.TRIALS: outlook.new_trials,
    }
    return next((unit for unit, limit in limits.items() if limit < math.inf), Unit.STEPS)


def _fair_shares(left: float, every: list[Arm], sharing: list[Arm], unit: Unit) -> dict[Arm, float]:
    """Of what is left, so that all would end level."""
    if left == math.inf:
        return dict.fromkeys(every, left)
    committed = {arm: spending.committed(arm, unit) for arm in every}
    level = (left + sum(committed[arm] for arm in sharing)) / len(sharing)
    return {arm: min(max(level - committed[arm], left / len(sharing)), left) for arm in every}


def in_order(record: Record, outlook: Outlook) -> list[Turn]:
    """From the neediest."""
    if not record.space.compared:
        return [Turn(record, outlook)]
    every = arms.of(record)
    sharing = [arm for arm in every if not spending.is_given_up(arm)] or every
    unit = unit_of(outlook)
    costs = _fair_shares(outlook.cost, every, sharing, Unit.COST)
    seconds = _fair_shares(outlook.seconds, every, sharing, Unit.SECONDS)

    def need(arm: Arm) -> tuple:
        return arm not in sharing, spending.committed(arm, unit), len(arm.trials)

    def turn(arm: Arm) -> Turn:
        own = dataclasses.replace(outlook, cost=costs[arm], seconds=seconds[arm])
        return Turn(arm, own, arm.method, len(sharing))

    return [turn(arm) for arm in sorted(every, key=need)]


def to_resume(record: Record, outlook: Outlook) -> list[Turn]:
    """Those that may resume a run. One that could start a new trial keeps the rest waiting."""
    turns = []
    for turn in in_order(record, outlook):
        if turn.record.history.paused and not turn.record.room(1):
            turn = turn._replace(outlook=dataclasses.replace(turn.outlook, new_trials=0))
        turns.append(turn)
        if turn.outlook.new_trials and (turn.method is None or turn.record.room(1)):
            break
    return turns


def to_start(record: Record, outlook: Outlook, given: Params | None) -> Turn:
    """`given` is an enqueued point, which may name its method or have that method's parameters."""
    for turn in in_order(record, outlook):
        if turn.method is None:
            return turn
        if given is None and turn.record.room(1):
            return turn
        if given is not None and _suits(turn, given):
            return turn
    raise SpaceExhausted("No method has a point left that is neither tried nor running.")


def _suits(turn: Turn, given: Params) -> bool:
    method = turn.method or {}
    return baseline.matches(method | given, method) and given.keys() <= turn.record.space.keys()
