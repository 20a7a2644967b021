"""The default stopping rule: a run goes on while its odds of winning cover what it would cost.

`models/curves.py` forecasts each run's end. Unlike Hyperband, no fixed share of the runs survives a
rung. Each is judged alone, by its `priority`. As Hyperband's last bracket does, some trials are
*full runs*, which the rule never stops, in case early values mislead. In a resumable study,
`scheduler.py` turns each `Stop` into a pause.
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
from lazygp_jax.search.schedulers.base import Limits, Policy

_ODDS_PER_STAKE = 7.0  # to stake a seventh of the study's cost on a run takes even odds
_LEAST_STUDY = 8  # a study is taken to cost at least this many runs of full length
_RESUME_FACTOR = 2.0  # a paused run needs so many times the priority, as a restart is not free
_CLOSING_RUNS = 2  # once the budget has fewer runs' steps left, the priority needed falls with it
_LEAST_PRIORITY = 0.1

_RECORD_MEMORY = 8.0  # in runs of full length: after so many, a new best counts for 1/e
_FIRST_DEBT = -1.0  # at an even share, the first full run is due after two runs' worth of steps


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
    study_cost: float  # what the ended runs have cost, or `_LEAST_STUDY` runs if that is more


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
        study_cost = table.spent[is_own & counted, unit].sum() * max(_LEAST_STUDY / runs_so_far, 1)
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
    model: curves.Model, standings: Standings, found: Forecast, table: CurveTable, rows: np.ndarray
) -> np.ndarray:
    progress = table.progress[rows]
    spent = table.spent[rows, standings.unit] / standings.study_cost
    spent = np.where(spent > 0, spent, progress / _LEAST_STUDY)  # it has named no cost
    left = spent * (1 / progress - 1)
    chance = chances(found, standings.front, model.best_finals).of_winning
    return priority(chance, spent, left, model.reliability[table.rung[rows]])


# When a full run is due


Standing = tuple[float, ...]  # a result's violation, and then its losses


class Ledger(NamedTuple):
    """Full runs and stoppable runs share the steps by the new bests that each kind has lately
    found. So where stopping misleads, the search drifts to plain Bayesian optimisation."""

    bests_of_stoppable: float = 0.0  # both fade with time
    bests_of_full: float = 0.0
    debt: float = _FIRST_DEBT  # the steps owed to full runs, in runs of full length
    records: tuple[tuple[int, Standing], ...] = ()  # each best so far, after its context's number

    @property
    def share_of_full(self) -> float:
        merit_of_full = (1 + self.bests_of_full) ** 2
        merit_of_stoppable = (1 + self.bests_of_stoppable) ** 2
        return merit_of_full / (merit_of_stoppable + merit_of_full)

    def after_spending(self, cost: float, is_full_run: bool) -> Ledger:
        owed = cost * (self.share_of_full - (1 if is_full_run else 0))
        fading = math.exp(-cost / _RECORD_MEMORY)
        return self._replace(
            bests_of_stoppable=self.bests_of_stoppable * fading,
            bests_of_full=self.bests_of_full * fading,
            debt=self.debt + owed if self.records else self.debt,
        )

    def after_result(self, context: int, standing: Standing, is_full_run: bool) -> Ledger:
        rivals = [record for own, record in self.records if own == context]
        if any(ranking.is_as_good(record, standing) for record in rivals):
            return self
        ledger = self._replace(records=(*self.records, (context, standing)))
        if not rivals:  # the first result has beaten nothing
            return ledger
        if is_full_run:
            return ledger._replace(bests_of_full=self.bests_of_full + 1)
        return ledger._replace(bests_of_stoppable=self.bests_of_stoppable + 1)


def _booked(ledger: Ledger, history: History, new: range, max_steps: int) -> Ledger:
    progress = curve_table.of_history(history, max_steps).progress
    context = contexts.of_history(history).index
    k = history.n_objectives
    for row in new:
        result = history.results[row]
        curve = result.curve
        is_full_run = bool(curve and curve.is_full_run)
        cost = float(progress[row])
        if curve:  # a resumed run has paid for its first steps
            cost *= 1 - min(curve.resumed_at / curve.steps[-1], 1)
        if is_full_run and result.stopped:
            # The user's code cut it short. Unless it counts in full, every trial would be one.
            cost = 1.0
        ledger = ledger.after_spending(cost, is_full_run)
        has_result = not math.isnan(result.loss) and (not result.stopped or history.keeps_best)
        if has_result:
            violation = max([0.0, *result.outputs[k:]])
            standing = violation, *result.outputs[:k]
            ledger = ledger.after_result(int(context[row]), standing, is_full_run)
    return ledger


_ledger = Fold(lambda history, max_steps: Ledger(), _booked)


# The rule


class ByModel(Policy):
    can_resume = True

    def __init__(self, limits: Limits) -> None:
        self._max_steps = limits.max_steps

    def _standings(self, history: History, outlook: Outlook) -> dict[int, Standings]:
        is_limited_by_time = outlook.seconds < math.inf
        version = len(history), len(history.superseded)
        return _standings(history, self._max_steps, is_limited_by_time, *version)

    def _priority_needed(self, outlook: Outlook) -> float:
        """1, but less near the end of a budget in steps, where a new run has no time to pay."""
        runs_left = outlook.steps / self._max_steps
        return min(max(runs_left / _CLOSING_RUNS, _LEAST_PRIORITY), 1)

    def _has_reached_a_rung(self, curve: Curve) -> bool:
        step_before = curve.steps[-2] if len(curve.steps) > 1 else 0
        rung_before = curve_table.rung_at(curve, step_before, self._max_steps)
        return curve_table.rung_at(curve, curve.steps[-1], self._max_steps) > rung_before

    def judge(self, curve: Curve, history: History, outlook: Outlook) -> Stop | None:
        return self.judge_all([curve], history, outlook)[0]

    def judge_all(
        self, runs: Sequence[Curve], history: History, outlook: Outlook
    ) -> list[Stop | None]:
        by_context = collections.defaultdict(list)
        for place, curve in enumerate(runs):
            if not curve.is_full_run and self._has_reached_a_rung(curve):
                by_context[contexts.number_of(history, curve.params)].append(place)
        stops: list[Stop | None] = [None] * len(runs)
        for context, places in by_context.items():
            model = forecasts.models(history, self._max_steps).get(context)
            if model is None:  # no run is complete there yet
                continue
            standings = self._standings(history, outlook)[context]
            own = [runs[place] for place in places]
            table = curve_table.of_curves(own, history, self._max_steps)
            rows = np.arange(len(own))
            x = history.space.encode([curve.params for curve in own])
            found = forecasts.of_rows(model, table, rows, x)
            priorities = _priorities(model, standings, found, table, rows)
            for row in np.flatnonzero(~(priorities >= self._priority_needed(outlook))):
                forecast = found.at(np.s_[row : row + 1])
                stop = self._stop(own[row], history, model, standings, forecast, table.rung[row])
                stops[places[row]] = stop
        return stops

    @staticmethod
    def _stop(
        curve: Curve,
        history: History,
        model: curves.Model,
        standings: Standings,
        found: Forecast,
        rung: int,
    ) -> Stop:
        obstacle = chances(found, standings.front, model.best_finals).obstacle(0)
        if not len(standings.front):
            return Stop("it was unlikely to come nearer to the constraints", constraint=obstacle)
        if obstacle is not None:
            return Stop("it was unlikely to win within the constraints", constraint=obstacle)
        if history.n_objectives > 1:
            return Stop("it was unlikely to win a place on the front")
        interval = forecasts.interval(model, curve, found, rung)
        return Stop("it was unlikely to win", tuple(interval), history.loss_to_beat(curve.params))

    def choose(self, history: History, outlook: Outlook) -> int | None:
        """The paused run of the highest priority, if that is enough and no full run is due."""
        ids = [trial_id for trial_id in history.paused if trial_id not in outlook.busy]
        models = forecasts.models(history, self._max_steps)
        if not (ids and models):
            return None
        if outlook.new_trials and self.is_full_run_due(history):
            return None
        table = curve_table.of_history(history, self._max_steps)
        rows = np.array([history.paused[trial_id] for trial_id in ids])
        context = contexts.of_history(history).index[rows]
        standings = self._standings(history, outlook)
        priorities = np.zeros(len(rows))
        for number in models.keys() & set(context.tolist()):
            own = rows[context == number]
            found = forecasts.of_rows(models[number], table, own, history.arrays().x[own])
            priorities[context == number] = _priorities(
                models[number], standings[number], found, table, own
            )
        if priorities.max() > _RESUME_FACTOR * self._priority_needed(outlook):
            return ids[priorities.argmax()]
        return None

    def is_full_run_due(self, history: History) -> bool:
        ledger = _ledger(history, self._max_steps)
        if not (history.n_stopped and ledger.records):  # until then, every run has finished anyway
            return False
        n_under_way = sum(history.curves[trial_id].is_full_run for trial_id in history.pending)
        about_to_be_paid = n_under_way * (1 - ledger.share_of_full)
        return ledger.debt >= about_to_be_paid
