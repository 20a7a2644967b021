"""Gives the next steps to the running, paused or new run that is expected to gain most."""

from __future__ import annotations

import math

import numpy as np

from lazygp_jax.bo import curves
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.decisions import Outlook, Stop
from lazygp_jax.core.history import History
from lazygp_jax.search import fronts
from lazygp_jax.search.schedulers.base import Limits, Rule
from lazygp_jax.search.schedulers.trust import Ledger
from lazygp_jax.search.surrogates.forecast import CurveModel, Forecast, Forecaster

_RECENT = 32  # runs, which new ones are taken to be like
_PATIENCE = 0.1  # a run goes on while it pays this share of what a new one would


class _Prices:
    """What runs are worth, for one state of the history."""

    def __init__(self, model: CurveModel, first_look: int, by_time: bool) -> None:
        self.model, table, history = model, model.table, model.table.history
        k, seen = history.n_objectives, history.observations()
        self._k, self._bars = k, model.standings(np.zeros(len(model.scale)))[k:]
        known = ~np.isnan(seen.loss) & (~seen.stopped | history.keeps_best)
        within = known & (seen.outputs[:, k:] <= 0).all(axis=1)
        front = model.standings(seen.outputs[within])[:, :k]
        self.front = (
            front[fronts.non_dominated(front)] if k > 1 else front.min(0, initial=np.inf)[None]
        )
        self.has_feasible = bool(within.any())
        recent = np.flatnonzero(table.look >= 0)[-4 * _RECENT :]
        recent = recent[~np.isin(recent, [*history.superseded])][-_RECENT:]
        whole = table.spent[recent] / table.progress[recent, None]
        self._unit = 2 if not np.isnan(whole[:, 2]).any() and whole[:, 2].all() else int(by_time)
        self._usual = float(whole[:, self._unit].mean()) or 1.0
        look = np.minimum(table.look[recent], first_look)
        gain, cost = self.plans(
            model.of_rows(recent, look), first_look, (first_look + 1) / table.looks
        )
        size = np.maximum(whole[:, self._unit] / self._usual, 1e-9)
        self.rate = float(
            curves.rate_of_return(gain, cost * size, size * (first_look + 1) / table.looks)
        )

    def _contest(self, found: Forecast) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far each run will end behind what it must beat, and its chance of being allowed."""
        k, (mean, deviation), runs = self._k, found, np.arange(len(found.mean))
        if not self.has_feasible:  # it must come nearer to the limit that the best run misses most
            j = k + int(np.argmin(self._bars))
            return mean[:, j], deviation[:, j], np.ones(len(mean))
        allowed = curves.chance_below(self._bars, mean[:, k:], deviation[:, k:]).prod(axis=1)
        # Each point of the front must be beaten in one objective. The hardest point decides.
        behind = mean[:, None, :k] - self.front
        odds = behind / deviation[:, None, :k]
        point = odds.min(axis=2).argmax(axis=1)
        objective = odds[runs, point].argmin(axis=1)
        return behind[runs, point, objective], deviation[runs, objective], allowed

    def plans(self, found: Forecast, look: int, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The gain of each run's best plan from this look, and its cost as a share of the run."""
        mean, deviation, allowed = self._contest(found)
        looks, variance = self.model.table.looks, self.model.regressions[0].variance
        later = np.unique(np.geomspace(min(look + 2, looks), looks, 5).round().astype(int)) - 1
        left = np.where(
            later == looks - 1,
            0,
            np.minimum.accumulate(variance[later] / variance[look]).clip(0, 1),
        )
        to_later, to_end = (
            np.maximum(end - share, 0.5 / looks) for end in ((later + 1) / looks, 1.0)
        )
        gain, cost = curves.best_plan(mean, deviation, to_later, to_end, left)
        return gain * allowed, cost

    def index(self, found: Forecast, look: int, share: float, spent: np.ndarray) -> np.ndarray:
        """Each run's expected gain for its cost."""
        gain, cost = self.plans(found, look, share)
        size = np.nan_to_num(spent[..., self._unit] / share / self._usual, nan=1.0)
        return gain / cost / np.maximum(size, 1e-9)


class ByModel:
    def __init__(self, limits: Limits) -> None:
        self._limits, self.forecaster = limits, Forecaster(limits.max_steps)
        self._priced: tuple[tuple, _Prices] | None = None
        self._ledger: Ledger | None = None

    def _prices(self, history: History, outlook: Outlook) -> _Prices | None:
        if (model := self.forecaster.model(history)) is None:
            return None
        key = model, len(history), len(history.superseded), outlook.seconds < math.inf
        if self._priced is None or self._priced[0] != key:
            looks, limits = model.table.looks, self._limits
            first = min(math.ceil((limits.grace_steps + 1) * looks / limits.max_steps), looks) - 1
            self._priced = key, _Prices(model, first, key[-1])
        return self._priced[1]

    def _bar(self, prices: _Prices, outlook: Outlook) -> float:
        """What a new run would gain. Near the end of the budget, one has no time to pay."""
        runs_left = outlook.steps / self._limits.max_steps
        return _PATIENCE * prices.rate * min(max(runs_left / 2, 0.1), 1)

    def is_audit_due(self, history: History) -> bool:
        table = self.forecaster.table(history)
        if self._ledger is None or self._ledger.table is not table:
            self._ledger = Ledger(table)
        return self._ledger.is_audit_due(history)

    def __call__(self, curve: Curve, history: History) -> Stop | None:
        return self.judge(curve, history, Outlook())

    def judge(self, curve: Curve, history: History, outlook: Outlook) -> Stop | None:
        table = self.forecaster.table(history)
        before, look = (table.look_at(curve, step) for step in [0, *curve.steps[-2:]][-2:])
        if curve.is_audit or look <= before or not (prices := self._prices(history, outlook)):
            return None
        found, share = prices.model.of_curve(curve), table.share(curve, curve.steps[-1])
        if prices.index(found, look, share, np.array(table.costs(curve)))[0] >= self._bar(
            prices, outlook
        ):
            return None
        if history.n_objectives > 1:
            return Stop("it was unlikely to add enough to the front")
        if not prices.has_feasible:
            return Stop("it was unlikely to come nearer to the constraints")
        forecast = tuple(self.forecaster.quantiles(curve, history))
        return Stop("it was unlikely to gain enough", forecast, history.best_loss)

    def choose(self, history: History, outlook: Outlook) -> int | None:
        if not (prices := self._prices(history, outlook)) or self.is_audit_due(history):
            return None
        table, ids = prices.model.table, [i for i in history.paused if i not in outlook.busy]
        rows, index = np.array([history.paused[i] for i in ids], int), np.zeros(len(ids))
        found = prices.model.of_rows(rows)
        for look in np.unique(table.look[rows]).tolist():
            at = table.look[rows] == look
            share = float(table.progress[rows[at]].mean())
            index[at] = prices.index(
                Forecast(*(a[at] for a in found)), look, share, table.spent[rows[at]]
            )
        return ids[index.argmax()] if ids and index.max() > self._bar(prices, outlook) else None


def build(limits: Limits) -> Rule:
    return ByModel(limits)
