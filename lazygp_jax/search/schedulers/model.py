"""The default stopping rule: a run goes on while its odds of winning cover what it would cost.

`models/curves.py` forecasts each run's end. Unlike Hyperband, no fixed share of the runs survives a
rung. Each is judged by its `priority`, against the best result and its `rivals`. As in Hyperband's
last bracket, some trials are `full_runs`. In a resumable study, `scheduler.py` turns each `Stop`
into a pause.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lazygp_jax.core import contexts, ranking
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.decisions import Outlook, Stop
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.models import curves
from lazygp_jax.models.curves import Forecast
from lazygp_jax.numerics.arrays import AnyArray, namespace
from lazygp_jax.search import curve_table, forecasts
from lazygp_jax.search.curve_table import CurveTable, Unit
from lazygp_jax.search.schedulers import full_runs, rivals
from lazygp_jax.search.schedulers.base import Limits, Policy
from lazygp_jax.search.schedulers.full_runs import SHORT_STUDY
from lazygp_jax.space.encoding import Params

_ODDS_PER_STAKE = 7.0  # to stake a seventh of the study's cost on a run takes even odds
_CLOSING_RUNS = 2  # once the budget has fewer runs' steps left, the priority needed falls with it


# What a run is worth


def priority(chance: AnyArray, spent: AnyArray, left: AnyArray, reliability: AnyArray) -> AnyArray:
    """A run's odds of winning, over the odds that it needs. From 1 up it is worth going on.

    `spent` and `left` are its costs, as shares of the study's. Its *stake* is what it takes to
    learn more: the lesser of the two. It needs odds in proportion to its stake, and to its rung's
    reliability, so next to none at a rung that has misled.
    """
    stake = namespace(chance, spent, left).minimum(spent, left)
    return chance / ((1 - chance) * _ODDS_PER_STAKE * stake * reliability + 1e-300)


class Standings(NamedTuple):
    """What a run must beat in its context, and what its cost is compared with."""

    front: np.ndarray  # [points, objectives] of feasible results; with one objective, the best
    unit: Unit
    study_cost: float  # what the ended runs have cost, or `SHORT_STUDY` runs if that is more


def cost_unit(spent: np.ndarray, is_limited_by_time: bool) -> Unit:
    """The best measure of cost that every run has."""
    if (spent[:, Unit.REPORTED] > 0).all():
        return Unit.REPORTED
    if is_limited_by_time and (spent[:, Unit.SECONDS] > 0).all():
        return Unit.SECONDS
    return Unit.STEPS


def _standings_now(
    history: History, max_steps: int, is_limited_by_time: bool, *_version: int
) -> dict[int, Standings]:
    """By the number of each context that has a curve."""
    seen = history.arrays()
    k = history.n_objectives
    has_result = ~np.isnan(seen.loss) & (~seen.stopped | history.keeps_best)
    is_feasible = (seen.outputs[:, k:] <= 0).all(axis=1)

    table = curve_table.of_history(history, max_steps)
    counted = table.has_curve
    counted[[*history.superseded]] = False  # a resumed run's later row includes these costs
    unit = cost_unit(table.spent[counted], is_limited_by_time)

    context = contexts.of_history(history).index
    standings = {}
    for number in np.unique(context[counted]).tolist():
        is_own = context == number
        losses = seen.outputs[is_own & has_result & is_feasible, :k]
        runs_so_far = table.progress[is_own & counted].sum()
        study_cost = table.spent[is_own & counted, unit].sum() * max(SHORT_STUDY / runs_so_far, 1)
        standings[number] = Standings(losses[ranking.non_dominated(losses)], unit, study_cost)
    return standings


_standings = Fold(_standings_now)


class Chances(NamedTuple):
    """That runs do each of the things that it takes to win."""

    of_beating: np.ndarray  # [runs]: the best result, or the front
    of_meeting: np.ndarray  # [runs, constraints]

    @property
    def of_winning(self) -> np.ndarray:
        return self.of_beating * self.of_meeting.prod(axis=1)

    def obstacle(self, run: int) -> int | None:
        """The constraint that is this run's least chance. None if that is in its objectives."""
        of_meeting = self.of_meeting[run]
        if of_meeting.min(initial=math.inf) > self.of_beating[run]:
            return None
        return int(of_meeting.argmin())


def chances(found: Forecast, front: np.ndarray, best_finals: np.ndarray) -> Chances:
    """That each run, with these forecasts [runs, outputs], ends feasible and on the front."""
    k = front.shape[1]
    margins = found.at(np.s_[:, k:])
    if not len(front):  # then to win is to come nearer to the limit that the best run misses most
        missed = int(np.argmax(best_finals[k:]))
        nearer = curves.chance_below(best_finals[k + missed], margins.at(np.s_[:, missed]))
        of_meeting = np.ones_like(margins.mean)
        of_meeting[:, missed] = nearer
        return Chances(np.ones_like(nearer), of_meeting)
    # Each point of the front must be beaten in one objective. The hardest point decides, which is
    # an upper bound.
    beats = curves.chance_below(front, found.at(np.s_[:, None, :k]))
    return Chances(beats.max(axis=2).min(axis=1), curves.chance_below(0.0, margins))


def _priorities(
    model: curves.Model,
    standings: Standings,
    chance: np.ndarray,
    table: CurveTable,
    rows: np.ndarray,
) -> np.ndarray:
    progress = table.progress[rows]
    spent = table.spent[rows, standings.unit] / standings.study_cost
    spent = np.where(spent > 0, spent, progress / SHORT_STUDY)  # it has named no cost
    left = spent * (1 / progress - 1)
    return priority(chance, spent, left, model.reliability[table.rung[rows]])


# The rule


class _Judged(NamedTuple):
    """Some runs of one context."""

    model: curves.Model
    standings: Standings
    found: Forecast  # [runs, outputs]
    rung: np.ndarray
    rival_ends: np.ndarray  # the least forecast among each one's rivals
    priorities: np.ndarray


def _reason(judged: _Judged, row: int, curve: Curve, history: History) -> Stop:
    """Why a run whose priority is too low goes no further."""
    model = judged.model
    front = judged.standings.front
    found = judged.found.at(np.s_[row : row + 1])
    to_beat = history.loss_to_beat(curve.params)
    if judged.rival_ends[row] < to_beat:
        return Stop("it was unlikely to win, as another run was ahead of it")
    obstacle = chances(found, front, model.best_finals).obstacle(0)
    if not len(front):
        return Stop("it was unlikely to come nearer to the constraints", constraint=obstacle)
    if obstacle is not None:
        return Stop("it was unlikely to win within the constraints", constraint=obstacle)
    if history.n_objectives > 1:
        return Stop("it was unlikely to win a place on the front")
    interval = forecasts.interval(model, curve, found, judged.rung[row])
    return Stop("it was unlikely to win", tuple(interval), to_beat)


def _can_spare_a_wave(history: History, outlook: Outlook) -> bool:
    """Whether to stop runs before any is complete. With a limit on trials, their successors must
    leave a whole wave to be chosen once the model knows how runs end."""
    n_running = len(history.pending)
    return n_running > 1 and outlook.new_trials - n_running >= n_running


class ByModel(Policy):
    can_resume = True

    def __init__(self, limits: Limits) -> None:
        self._max_steps = limits.max_steps

    def _standings(self, history: History, outlook: Outlook, params: Params) -> Standings:
        is_limited_by_time = outlook.seconds < math.inf
        version = len(history), len(history.superseded)
        known = _standings(history, self._max_steps, is_limited_by_time, *version)
        none_has_ended = Standings(np.empty((0, history.n_objectives)), Unit.STEPS, math.inf)
        return known.get(contexts.number_of(history, params), none_has_ended)

    def _priority_needed(self, outlook: Outlook) -> float:
        """1, but less near the end of a budget in steps, where a new run has no time to pay."""
        runs_left = outlook.steps / self._max_steps
        return min(runs_left / _CLOSING_RUNS, 1)

    def _has_reached_a_rung(self, curve: Curve) -> bool:
        step_before = curve.steps[-2] if len(curve.steps) > 1 else 0
        rung_before = curve_table.rung_at(curve, step_before, self._max_steps)
        return curve_table.rung_at(curve, curve.steps[-1], self._max_steps) > rung_before

    def _judged(
        self,
        runs: Sequence[Curve],
        table: CurveTable,
        rows: np.ndarray,
        x: np.ndarray,
        history: History,
        outlook: Outlook,
    ) -> _Judged | None:
        """The runs are these rows of the table. None if there is nothing to forecast them by."""
        model = forecasts.model_so_far(history, self._max_steps, runs[0].params)
        if model is None:
            return None
        standings = self._standings(history, outlook, runs[0].params)
        found = forecasts.of_rows(model, table, rows, x)
        if history.n_outputs == 1:
            rival_ends = rivals.ends_to_beat(model, runs, history, self._max_steps)
            bar = np.minimum(rival_ends, standings.front.min(initial=math.inf))
            chance = curves.chance_below(bar, found.at(np.s_[:, 0]))
        else:  # no one number says which of two unfinished runs is ahead
            rival_ends = np.full(len(runs), math.inf)
            chance = chances(found, standings.front, model.best_finals).of_winning
        priorities = _priorities(model, standings, chance, table, rows)
        return _Judged(model, standings, found, table.rung[rows], rival_ends, priorities)

    def judge(self, curve: Curve, history: History, outlook: Outlook) -> Stop | None:
        return self.judge_all([curve], history, outlook)[0]

    def judge_all(
        self, runs: Sequence[Curve], history: History, outlook: Outlook
    ) -> list[Stop | None]:
        by_context = collections.defaultdict(list)
        for place, curve in enumerate(runs):
            if not curve.is_full_run and self._has_reached_a_rung(curve):
                by_context[ranking.context_of(history.space, curve.params)].append(place)
        stops: list[Stop | None] = [None] * len(runs)
        for places in by_context.values():
            own = [runs[place] for place in places]
            for row, stop in self._stops(own, history, outlook).items():
                stops[places[row]] = stop
        return stops

    def _stops(self, runs: list[Curve], history: History, outlook: Outlook) -> dict[int, Stop]:
        """By their places, for those of some runs of one context that are not to go on."""
        is_blind = forecasts.model(history, self._max_steps, runs[0].params) is None
        if is_blind and not _can_spare_a_wave(history, outlook):
            return {}
        table = curve_table.of_curves(runs, history, self._max_steps)
        x = history.space.encode([curve.params for curve in runs])
        judged = self._judged(runs, table, np.arange(len(runs)), x, history, outlook)
        if judged is None:
            return {}
        losing = np.flatnonzero(judged.priorities < self._priority_needed(outlook)).tolist()
        return {row: _reason(judged, row, runs[row], history) for row in losing}

    def choose(self, history: History, outlook: Outlook) -> int | None:
        """The paused run of the highest priority, if that is enough and no full run is due."""
        if outlook.new_trials and self.is_full_run_due(history):
            return None
        paused = forecasts.paused_curves(history)
        ids = np.array([trial_id for trial_id in paused if trial_id not in outlook.busy])
        if not len(ids):
            return None
        table = curve_table.of_history(history, self._max_steps)
        rows = np.array([history.paused[trial_id] for trial_id in ids])
        context = contexts.of_history(history).index[rows]
        priorities = np.zeros(len(rows))
        for number in np.unique(context):
            is_own = context == number
            runs = [paused[trial_id] for trial_id in ids[is_own]]
            own = rows[is_own]
            judged = self._judged(runs, table, own, history.arrays().x[own], history, outlook)
            if judged:
                priorities[is_own] = judged.priorities
        first = priorities.argmax()
        return int(ids[first]) if priorities[first] > self._priority_needed(outlook) else None

    def is_full_run_due(self, history: History) -> bool:
        return full_runs.is_due(history, self._max_steps)
