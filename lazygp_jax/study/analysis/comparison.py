"""Sums up each arm of a study, and sets it against the leader."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from lazygp_jax.core.fold import Fold
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Recommendation, short
from lazygp_jax.models import differences
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.storage import arms
from lazygp_jax.storage.arms import Arm
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import answer, confirmation, notices, scaling, spending, standings
from lazygp_jax.study.analysis.markup import Table, rounded
from lazygp_jax.study.analysis.sensitivity import Sensitivity
from lazygp_jax.study.analysis.spending import Unit
from lazygp_jax.study.analysis.standings import Comparison, Entry
from lazygp_jax.study.analysis.surface import Surface, negligible

_EVEN_ENOUGH = 0.85  # the least budget, as a share of the greatest
_LATE = 2 / 3  # of its tuning, after which a method should have settled


def progress(arm: Arm, unit: Unit) -> tuple[np.ndarray, np.ndarray]:
    """Over its tuning runs."""
    return spending.progress(arm, spending.tuning_runs(arm), unit)


def _late_gain(arm: Arm, found: Recommendation) -> str | None:
    if arm.space.scales:  # there the results improve with the size
        return None
    spent, bests = progress(arm, Unit.STEPS)
    earlier = bests[spent <= _LATE * spent[-1]] if len(spent) else bests
    if not np.isfinite(earlier).any():
        return "It has had too few runs to show whether it has settled."
    gain = float(earlier[-1] - bests[-1])
    luck = (found.upper - found.lower) / 2
    if not gain > max(luck, negligible(arm, found.median)):
        return None
    return f"It was still improving: the last third of its tuning gained {gain:.2g}."


def _warnings(arm: Arm, found: Recommendation | None) -> tuple[str, ...]:
    if spending.is_given_up(arm):
        return (
            f"All its {arm.counts[State.FAILED]} runs have failed, so it gets no more. Mend the "
            "cause, and enqueue a point of it.",
        )
    if found is None:
        return ("It has no result yet.",)
    return tuple(filter(None, [*notices.of(arm), _late_gain(arm, found)]))


def _confirmed(arm: Arm, found: Recommendation) -> dict[str, Any]:
    """The fields of an `Entry` that come from `confirm`."""
    latest = confirmation.latest(arm)
    if latest is None or found.basis != "confirmation":
        return {}
    plain = latest.confirmation.rows[0]
    values = {run.seed: run.value for run in latest.winners_runs if run.value is not None}
    allowance = max(plain.lower - found.lower, 0), max(found.upper - plain.upper, 0)
    return {"values": values, "_allowance": allowance}


def _entry(record: Record, arm: Arm) -> Entry:
    found = answer.of_an_arm(record, arm)
    entry = Entry(
        name=arm.name,
        trials=int(spending.spent(arm, Unit.TRIALS)),
        steps=int(spending.spent(arm, Unit.STEPS)),
        cost=spending.spent(arm, Unit.COST),
        seconds=spending.spent(arm, Unit.SECONDS),
        failures=arm.counts[State.FAILED],
        warnings=_warnings(arm, found),
    )
    if found is None:
        return entry
    if arm.space.scales:
        entry = dataclasses.replace(entry, scaling=scaling.exponents(arm))
    return dataclasses.replace(
        entry, basis=found.basis, **found._asdict(), **_confirmed(arm, found)
    )


def _gains_now(_history: object, arm: Arm, params: dict, _n_results: int) -> np.ndarray:
    surface = Surface(arm, arm.goal.objectives[0])
    return Sensitivity(arm.space, surface, params).possible_gains()


_gains = Fold(_gains_now)


def _room_to_improve(arm: Arm, entry: Entry) -> float:
    """For a target, the figure's own interval has it."""
    if arm.space.scales or not arm.room(1):
        return 0.0
    gains = _gains(arm.history, arm, arm.space.accept(entry.params), len(arm.history))
    runs = [run for run in spending.tuning_runs(arm) if run.feasible]
    by_params = {arm.space.key(run.flat_params): arm.losses_of(run)[0] for run in runs}
    return differences.room_to_improve(np.array([*by_params.values()]), gains)


def _differs(arm: Arm, entry: Entry, leader: Entry, n_methods: int) -> bool | None:
    if {entry.basis, leader.basis} & {None, "single run"}:
        return None
    gap = standings.estimate(entry, leader)
    luck_of_the_choice = leader._allowance[arm.sign > 0]
    gap = gap._replace(mean=arm.sign * gap.mean - luck_of_the_choice)
    return differences.is_behind(gap, _room_to_improve(arm, entry), n_methods)


def _uneven(entries: list[Entry]) -> list[str]:
    """The budget's unit is not stored, so any will do."""
    if not any(entry.trials for entry in entries):
        return []
    for unit in Unit:
        spent = [getattr(entry, unit) for entry in entries]
        if min(spent) >= _EVEN_ENOUGH * max(spent) > 0:
            return []
    return [
        "The methods have had unequal budgets. More trials go to those that have had the least."
    ]


@blas.one_thread()
def figures_by_size(arm: Arm, entry: Entry) -> dict[tuple, np.ndarray]:
    """The quantiles of its best loss at each size that it has run, and then at the target."""
    if entry.params is None:
        return {}
    found = scaling.belief(arm)
    sizes = [tuple(each.items()) for each in found.sizes_run]
    at_the_target = np.sort(arm.sign * np.array([entry.lower, entry.median, entry.upper]))
    target = tuple(found.ladder.target.items())
    return dict(zip(sizes, found.levels, strict=True)) | {target: at_the_target}


def _by_size(ranked: list[tuple[Arm, Entry]], sign: int) -> Table:
    """Each method's best result, and in brackets that less the leader's."""
    figures = [figures_by_size(arm, entry) for arm, entry in ranked]
    rows = []
    for sizes in sorted({sizes for own in figures for sizes in own}):
        medians = [sign * float(own[sizes][1]) if sizes in own else math.nan for own in figures]
        cells = ["" if math.isnan(median) else rounded(median) for median in medians]
        for i, median in enumerate(medians[1:], 1):
            gap = median - medians[0]
            cells[i] += "" if math.isnan(gap) else f" ({gap:+.2g})"
        rows.append([", ".join(f"{name}={short(size)}" for name, size in sizes), *cells])
    return Table(["size", *(entry.name for _, entry in ranked)], rows)


def ranked(record: Record) -> list[tuple[Arm, Entry]]:
    """From the leader. Methods with no answer come last."""
    if not record.space.compared:
        raise ValueError(arms.NOT_COMPARED)
    pairs = [(arm, _entry(record, arm)) for arm in arms.of(record)]
    return sorted(pairs, key=lambda pair: np.nan_to_num(record.sign * pair[1].median, nan=np.inf))


@float_errors.as_usual()
def of(record: Record) -> Comparison:
    pairs = ranked(record)
    entries = {}
    _, leader = pairs[0]
    for arm, entry in pairs:
        differs = None if entry is leader else _differs(arm, entry, leader, len(pairs))
        values = tuple(arm.method.values())
        entries[values if values[1:] else values[0]] = dataclasses.replace(entry, differs=differs)
    warnings = [f"{entry.name}: {each}" for _, entry in pairs for each in entry.warnings]
    tunable = [entry for arm, entry in pairs if arm.room(1) and not spending.is_given_up(arm)]
    return Comparison(
        entries,
        record.space.compared,
        has_steps=bool(record.max_steps),
        by_size=_by_size(pairs, record.sign) if record.space.scales else None,
        warnings=warnings + (_uneven(tunable) if tunable else []),
    )
