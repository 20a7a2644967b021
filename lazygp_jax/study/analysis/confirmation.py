"""What reruns of the leading params on fresh seeds show."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import leaders, markup

ORIGIN = "confirm"
LEAST_SEEDS = 2  # for a variance
_UPPER_QUANTILE = 0.975  # of a central 95% interval
_RESOLUTION = 1e-6  # of a figure, relative to its size: a few roundings in single precision

Round = dict[tuple, list[Trial]]  # reruns with no other trial between them, by their params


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
        said += ", corrected for the luck of coming first." if len(self.rows) > 1 else "."
        failed = [f"{row.failed} of row {i}" for i, row in enumerate(self.rows, 1) if row.failed]
        if failed:
            said += f" Runs that failed or broke a constraint: {', '.join(failed)}."
        return said

    def __repr__(self) -> str:
        return f"{self.table().markdown()}\n\n{self.verdict()}"


class Latest(NamedTuple):
    confirmation: Confirmation
    winner: Params  # flat
    last_id: int  # of its runs
    winners_runs: list[Trial]

    def losses(self, sign: int) -> np.ndarray:
        """The lower end of the published interval, the figure and the upper end, as losses."""
        found = self.confirmation
        return np.sort(sign * np.array([found.lower, found.median, found.upper]))


def latest(record: Record) -> Latest | None:
    """What the last round that has a winner shows, in the study as it is now."""
    for reruns in _rounds(record):
        found = compare(record, list(reruns.values()))
        if found:
            last_id = max(runs[-1].id for runs in reruns.values())
            winner = record.space.accept(found.params)
            return Latest(found, winner, last_id, reruns[record.space.key(winner)])
    return None


def open_round(record: Record) -> Round:
    """The reruns that no other trial has followed."""
    last = itertools.takewhile(_is_of_a_round, reversed(record.trials.values()))
    return _by_params(record, list(last))


def _rounds(record: Record) -> Iterator[Round]:
    """From the newest."""
    for is_round, trials in itertools.groupby(reversed(record.trials.values()), _is_of_a_round):
        if is_round:
            yield _by_params(record, list(trials))


def _is_of_a_round(trial: Trial) -> bool:
    return trial.origin in (ORIGIN, "check")


def _by_params(record: Record, newest_first: Sequence[Trial]) -> Round:
    found: Round = {}
    for trial in reversed(newest_first):
        if trial.origin == ORIGIN:
            found.setdefault(record.space.key(trial.flat_params), []).append(trial)
    return found


def compare(record: Record, runs: Sequence[Sequence[Trial]]) -> Confirmation | None:
    """From each leader's runs. None if no leader can win."""
    sign = record.sign
    usual_deviation = _pooled_deviation([values_of(own) for own in runs])
    contenders: list[Row] = []
    others: list[Row] = []
    for own in runs:
        row = _row(own, usual_deviation)
        can_win = _has_enough(row, own) and leaders.is_eligible(record, own[0].flat_params)
        (contenders if can_win else others).append(row)
    if not contenders:
        return None
    for rows in (contenders, others):
        rows.sort(key=lambda row: sign * np.nan_to_num(row.mean))
    winner, *rivals = contenders
    losses = _published(winner, rivals, _error(winner.values, usual_deviation), sign)
    median, lower, upper = map(float, Prediction.of_losses(losses, sign))
    is_ahead = _differ(winner.values, rivals[0].values) if rivals else None
    return Confirmation([*contenders, *others], winner.params, median, lower, upper, is_ahead)


def _published(winner: Row, rivals: Sequence[Row], error: float, sign: int) -> np.ndarray:
    """The quantiles of the winner's loss, allowing for its having been chosen.

    In a near tie the allowance is without bound. It may widen the interval, but must not take the
    figure out of the winner's own interval, nor behind a leader that it has beaten.
    """
    from lazygp_jax.models.seeds import winners_quantiles

    mean = sign * winner.mean
    rival_losses = sign * np.array([row.mean for row in rivals])
    lower, median, upper = winners_quantiles(mean, error, len(winner.values) - 1, rival_losses)
    if len(set(winner.values)) == 1:
        median = mean
    poorest = min(max(sign * winner.lower, sign * winner.upper), *rival_losses, math.inf)
    return around_its_figure(np.array([lower, np.clip(median, mean, poorest), upper]))


def around_its_figure(quantiles: np.ndarray) -> np.ndarray:
    """A figure between the ends of its interval, which are moved out until it is clear of both."""
    lower, figure, upper = quantiles
    margin = _RESOLUTION * (upper - lower) if 0 < upper - lower < math.inf else 0.0
    margin = max(margin, _RESOLUTION * abs(figure)) or _RESOLUTION
    return np.array([min(lower, figure - margin), figure, max(upper, figure + margin)])


def _has_enough(row: Row, runs: Sequence[Trial]) -> bool:
    n_feasible = sum(1 for run in runs if run.feasible)
    is_reliable = ranking.is_reliable(n_feasible, n_feasible + row.failed)
    return len(row.values) >= LEAST_SEEDS and is_reliable


def values_of(runs: Sequence[Trial]) -> list[float]:
    return [run.value for run in runs if run.value is not None]


def _row(runs: Sequence[Trial], usual_deviation: float) -> Row:
    params = runs[0].params
    values = values_of(runs)
    failed = sum(run.state == State.FAILED or run.feasible is False for run in runs)
    if len(values) < LEAST_SEEDS:
        mean = values[0] if values else math.nan
        return Row(params, values, failed, mean, math.nan, math.nan)
    mean = float(np.mean(values))
    half_width = _critical_t(len(values) - 1) * _error(values, usual_deviation)
    return Row(params, values, failed, mean, mean - half_width, mean + half_width)


def _pooled_deviation(samples: Sequence[Sequence[float]]) -> float:
    variances = [np.var(values, ddof=1) for values in samples if len(set(values)) > 1]
    return math.sqrt(np.median(variances)) if variances else 0.0


def _error(values: Sequence[float], usual_deviation: float) -> float:
    """Of their mean. A coarse metric can tie by chance, so equals borrow the usual scatter."""
    if len(set(values)) > 1:
        return _standard_error(values)
    return max(usual_deviation / math.sqrt(len(values)), _RESOLUTION * (abs(values[0]) or 1))


def pooled_half_width(values: Sequence[float], others: Sequence[float]) -> float:
    """Of the 95% interval of the mean of one value or more, if the others scatter as they do."""
    squares = sum(len(sample) * np.var(sample) for sample in (values, others))
    freedom = len(values) + len(others) - 2
    return _critical_t(freedom) * math.sqrt(squares / freedom / len(values))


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
