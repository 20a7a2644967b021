"""What reruns of the leading params on fresh seeds show."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import markup

ORIGIN = "confirm"
LEAST_SEEDS = 2  # for a variance
_UPPER_QUANTILE = 0.975  # of a central 95% interval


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
        cells = []
        for row in self.rows:
            mean, interval = markup.figure(row.mean, row.lower, row.upper)
            cells.append([markup.spelt(row.params), str(len(row.values)), mean, interval])
        return markup.Table(["params", "seeds", "mean", "95% interval"], cells)

    def verdict(self) -> str:
        said = {
            True: "The first is really ahead of the second. ",
            False: "The first is not clearly ahead of the second; more seeds could tell. ",
            None: "",
        }[self.is_ahead]
        median, interval = markup.figure(self.median, self.lower, self.upper)
        said += f"The figure to publish is {median} (95%: {interval})"
        if len(set(self.rows[0].values)) == 1:
            return f"{said}. All its runs gave one result: does the objective use the trial's seed?"
        said += ", which allows for its having been chosen." if len(self.rows) > 1 else "."
        failed = [f"{row.failed} of row {i}" for i, row in enumerate(self.rows, 1) if row.failed]
        if failed:
            said += f" Runs that failed or broke a constraint: {', '.join(failed)}."
        return said

    def __repr__(self) -> str:
        return f"{self.table().markdown()}\n\n{self.verdict()}"


def latest(record: Record) -> Confirmation | None:
    """What the study's last trials show, if they were reruns."""
    return compare(list(latest_reruns(record).values()), record.sign)


def latest_reruns(record: Record) -> dict[tuple, list[Trial]]:
    """By their params, the reruns that no other trial has followed."""
    newest_first = reversed(record.trials.values())
    last = itertools.takewhile(lambda trial: trial.origin in (ORIGIN, "check"), newest_first)
    reruns = [trial for trial in last if trial.origin == ORIGIN]
    found: dict[tuple, list[Trial]] = {}
    for trial in reversed(reruns):
        found.setdefault(record.space.key(trial.flat_params), []).append(trial)
    return found


def compare(runs: Sequence[Sequence[Trial]], sign: int) -> Confirmation | None:
    """From each leader's runs. None if no leader can win."""
    from lazygp_jax.models.seeds import winners_quantiles

    rows = [_row(own) for own in runs]
    rows.sort(key=lambda row: ranking.key(sign * np.nan_to_num(row.mean), _can_win(row)))
    contenders = [row for row in rows if _can_win(row)]
    if not contenders:
        return None
    winner, *rivals = contenders
    freedom = len(winner.values) - 1
    rival_losses = sign * np.array([row.mean for row in rivals])
    losses = winners_quantiles(
        sign * winner.mean, _standard_error(winner.values), freedom, rival_losses
    )
    median, lower, upper = map(float, Prediction.of_losses(losses, sign))
    is_ahead = _differ(winner.values, rivals[0].values) if rivals else None
    return Confirmation(rows, winner.params, median, lower, upper, is_ahead)


def _can_win(row: Row) -> bool:
    return len(row.values) >= LEAST_SEEDS and row.failed <= len(row.values) / 2


def _row(runs: Sequence[Trial]) -> Row:
    params = runs[0].params
    values = [run.value for run in runs if run.value is not None]
    failed = sum(run.state == State.FAILED or run.feasible is False for run in runs)
    if len(values) < LEAST_SEEDS:
        mean = values[0] if values else math.nan
        return Row(params, values, failed, mean, math.nan, math.nan)
    mean = float(np.mean(values))
    half_width = _critical_t(len(values) - 1) * _standard_error(values)
    return Row(params, values, failed, mean, mean - half_width, mean + half_width)


def _standard_error(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


def _critical_t(freedom: float) -> float:
    from scipy import special

    return float(special.stdtrit(freedom, _UPPER_QUANTILE))


def _differ(a: Sequence[float], b: Sequence[float]) -> bool:
    """Welch's test of their means."""
    gap = abs(np.mean(a) - np.mean(b))
    variances = np.square([_standard_error(a), _standard_error(b)])
    total = variances.sum()
    if not total:
        return bool(gap)
    shares = variances / total
    freedom = 1 / (shares**2 / [len(a) - 1, len(b) - 1]).sum()
    return bool(gap > _critical_t(freedom) * math.sqrt(total))
