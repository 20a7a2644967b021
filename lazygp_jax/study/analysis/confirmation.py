"""Reruns of the leading params on fresh seeds, and what they show."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Trial, short
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import markup

ORIGIN = "confirm"


class Row(NamedTuple):
    """One leader's fresh results, with their mean and its 95% interval by Student's t."""

    params: Params
    values: list[float]
    failed: int  # runs that gave no value, or broke a constraint
    mean: float
    lower: float
    upper: float


@dataclass(frozen=True, repr=False)
class Confirmation:
    """What `Study.confirm` found. Printed, it is a table and a verdict.

    Attributes:
        rows: each leader's `params`, `values`, `failed`, `mean`, `lower` and `upper`, best first.
        params: the winner's.
        median, lower, upper: the figure to publish and its 95% interval. They allow for the luck
            that may have made it the winner.
        is_ahead: whether it beats the next by Welch's test at 5%. None if there is no next.
    """

    rows: list[Row]
    params: Params
    median: float
    lower: float
    upper: float
    is_ahead: bool | None

    def table(self) -> markup.Table:
        rows = [
            [markup.spelt(row.params), str(len(row.values)), *markup.figure(row.mean, *row[-2:])]
            for row in self.rows
        ]
        return markup.Table(["params", "seeds", "mean", "95% interval"], rows)

    def verdict(self) -> str:
        said = {
            True: "The first is really ahead of the second. ",
            False: "The first is not clearly ahead of the second; more seeds could tell. ",
            None: "",
        }[self.is_ahead]
        median, interval = markup.figure(self.median, self.lower, self.upper)
        said += f"The figure to publish is {median} (95%: {interval})"
        if min(self.rows[0].values) == max(self.rows[0].values):
            return f"{said}. All its runs gave one result: does the objective use the trial's seed?"
        said += ", which allows for its having been chosen." if len(self.rows) > 1 else "."
        failed = [f"{row.failed} of row {i}" for i, row in enumerate(self.rows, 1) if row.failed]
        return said + f" Runs that failed or broke a constraint: {', '.join(failed)}." * bool(
            failed
        )

    def __repr__(self) -> str:
        return f"{self.table().markdown()}\n\n{self.verdict()}"


def _error(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


def _row(params: Params, runs: Sequence[Trial]) -> Row:
    from scipy import special

    values = [run.value for run in runs if run.value is not None]
    failed = sum(run.state == State.FAILED or run.feasible is False for run in runs)
    if len(values) < 2:
        return Row(params, values, failed, values[0] if values else math.nan, math.nan, math.nan)
    mean, reach = float(np.mean(values)), special.stdtrit(len(values) - 1, 0.975) * _error(values)
    return Row(params, values, failed, mean, mean - float(reach), mean + float(reach))


def _is_ahead(a: Sequence[float], b: Sequence[float]) -> bool:
    from scipy import special

    gap, variances = abs(np.mean(a) - np.mean(b)), np.square([_error(a), _error(b)])
    if not (total := variances.sum()):
        return bool(gap)
    freedom = 1 / ((variances / total) ** 2 / [len(a) - 1, len(b) - 1]).sum()
    return bool(gap > special.stdtrit(freedom, 0.975) * math.sqrt(total))


def _latest(record: Record) -> dict[tuple, list[Trial]]:
    """By their params, the reruns that no other trial has followed."""
    found: dict[tuple, list[Trial]] = {}
    last = itertools.takewhile(
        lambda trial: trial.origin in (ORIGIN, "check"), reversed(record.trials.values())
    )
    for trial in reversed([trial for trial in last if trial.origin == ORIGIN]):
        found.setdefault(record.space.key(trial.flat_params), []).append(trial)
    return found


def _compared(runs: Sequence[Sequence[Trial]], sign: int) -> Confirmation | None:
    from lazygp_jax.bo import replicates

    rows = [_row(own[0].params, own) for own in runs]

    def is_out(row: Row) -> bool:
        return len(row.values) < 2 or 2 * row.failed > len(row.values)

    rows.sort(key=lambda row: (is_out(row), sign * np.nan_to_num(row.mean)))
    if not rows or is_out(first := rows[0]):
        return None
    rivals = [row for row in rows[1:] if not is_out(row)]
    others = sign * np.array([row.mean for row in rivals])
    losses = replicates.winners_quantiles(
        sign * first.mean, _error(first.values), len(first.values) - 1, others
    )
    median, lower, upper = map(float, Prediction.of_losses(losses, sign))
    is_ahead = _is_ahead(first.values, rivals[0].values) if rivals else None
    return Confirmation(rows, first.params, median, lower, upper, is_ahead)


def latest(record: Record) -> Confirmation | None:
    """What the study's last trials show, if they were reruns."""
    return _compared([*_latest(record).values()], record.sign)


class Round:
    """The leaders of a round that has begun keep their places, whatever their new results."""

    def __init__(self, record: Record, leaders: Sequence[Params], top: int, seeds: int) -> None:
        begun = {key: runs[0].flat_params for key, runs in _latest(record).items()}
        ranked = begun | {record.space.key(params): params for params in leaders}
        self._leaders, self._seeds = dict([*ranked.items()][:top]), seeds
        # Others may add trials meanwhile, so the round is known by where it starts.
        firsts = [runs[0].id for runs in _latest(record).values()]
        self._first = min(firsts, default=record.next_id)

    def _runs(self, record: Record) -> dict[tuple, list[Trial]]:
        found: dict[tuple, list[Trial]] = {key: [] for key in self._leaders}
        for trial in filter(None, map(record.trials.get, range(self._first, record.next_id))):
            if trial.origin == ORIGIN and trial.state != State.LOST:
                found.get(record.space.key(trial.flat_params), []).append(trial)
        return found

    def missing(self, record: Record) -> tuple[Start, ...]:
        """In turns, so that an interruption leaves the leaders with equally many."""
        runs = self._runs(record)
        for trial in record.interrupted.values():  # they go on, and count against the plan
            runs.get(record.space.key(trial.flat_params), []).append(trial)
        starts = [
            Start(params, ORIGIN)
            for turn in range(self._seeds)
            for key, params in self._leaders.items()
            if len(runs[key]) <= turn
        ]
        return (*starts, *(Start(t.flat_params, ORIGIN) for t in record.interrupted.values()))

    def result(self, record: Record) -> Confirmation:
        runs = [own for own in self._runs(record).values() if own]
        if found := _compared(runs, record.sign):
            return found
        reason = next((run.reason for own in runs for run in own if run.reason), None)
        raise ValueError(
            "No leader gave enough feasible results to compare. The runs are kept as trials."
            + f" One ended with: {short(reason)}" * bool(reason)
        )
