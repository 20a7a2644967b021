"""Gives the next steps to the running, paused or new run with the best odds for their cost."""

from __future__ import annotations

import math

import numpy as np

from lazygp_jax.bo import curves
from lazygp_jax.bo.curves import Forecast
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.decisions import Outlook, Stop
from lazygp_jax.core.history import History
from lazygp_jax.search import fronts
from lazygp_jax.search.schedulers.base import Limits, Rule
from lazygp_jax.search.schedulers.trust import Ledger
from lazygp_jax.search.surrogates.forecast import CurveModel, Forecaster

_LEAST_RUNS = 8  # a study is taken to have the compute for this many full runs, or more
_TO_RESUME = 2.0  # the index that a paused run needs, since a restart is not free


class _Market:
    """What runs are worth, for one state of the history."""

    def __init__(self, model: CurveModel, by_time: bool) -> None:
        self.model, table, history = model, model.table, model.table.history
        k, seen = history.n_objectives, history.observations()
        known = ~np.isnan(seen.loss) & (~seen.stopped | history.keeps_best)
        within = known & (seen.outputs[:, k:] <= 0).all(axis=1)
        front, self._k, self.has_feasible = seen.outputs[within, :k], k, bool(within.any())
        self._front = (
            front[fronts.non_dominated(front)] if k > 1 else front.min(0, initial=np.inf)[None]
        )
        counted = table.look >= 0
        counted[[*history.superseded]] = False
        self._unit = next((u for u in (2, int(by_time)) if (table.spent[counted, u] > 0).all()), 0)
        spent = table.spent[counted, self._unit].sum()
        self._total = spent * max(_LEAST_RUNS / table.progress[counted].sum(), 1)

    def _chance(self, found: Forecast) -> np.ndarray:
        """That each run ends as the best, or on the front."""
        k, end = self._k, self.model.end
        if not self.has_feasible:  # it must come nearer to the limit that the best run misses most
            j = k + int(np.argmax(end[k:]))
            return curves.chance_below(end[j], Forecast(*(a[:, j] for a in found)))
        allowed = curves.chance_below(np.zeros(1), Forecast(*(a[:, k:] for a in found))).prod(1)
        # Each point of the front must be beaten in one objective. The hardest point decides.
        beats = curves.chance_below(self._front, Forecast(*(a[:, None, :k] for a in found)))
        return allowed * beats.max(axis=2).min(axis=1)

    def index(
        self, found: Forecast, look: np.ndarray, progress: np.ndarray, costs: np.ndarray
    ) -> np.ndarray:
        spent = costs[:, self._unit] / self._total
        spent = np.where(spent > 0, spent, progress / _LEAST_RUNS)  # it has named no cost
        left = spent * (1 / progress - 1)
        return curves.index(self._chance(found), spent, left, self.model.trust[look])


class ByModel:
    def __init__(self, limits: Limits) -> None:
        self._limits, self.forecaster = limits, Forecaster(limits.max_steps)
        self._priced: tuple[tuple, _Market] | None = None
        self._ledger: Ledger | None = None

    def _market(self, history: History, outlook: Outlook) -> _Market | None:
        if (model := self.forecaster.model(history)) is None:
            return None
        key = model, len(history), len(history.superseded), outlook.seconds < math.inf
        if self._priced is None or self._priced[0] != key:
            self._priced = key, _Market(model, key[-1])
        return self._priced[1]

    def _bar(self, outlook: Outlook) -> float:
        """The index that will do. Near the end of the budget, a new run has no time to pay."""
        return min(max(outlook.steps / self._limits.max_steps / 2, 0.1), 1)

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
        if curve.is_audit or look <= before or not (market := self._market(history, outlook)):
            return None
        found, progress = market.model.of_curve(curve), table.share(curve, curve.steps[-1])
        where = (np.array([each]) for each in (look, progress, table.costs(curve)))
        if market.index(found, *where)[0] >= self._bar(outlook):
            return None
        if history.n_objectives > 1:
            return Stop("it was unlikely to add enough to the front")
        if not market.has_feasible:
            return Stop("it was unlikely to come nearer to the constraints")
        forecast = tuple(market.model.interval(curve, found))
        return Stop("it was unlikely to gain enough", forecast, history.best_loss)

    def choose(self, history: History, outlook: Outlook) -> int | None:
        ids = [i for i in history.paused if i not in outlook.busy]
        if not (ids and (market := self._market(history, outlook))):
            return None
        if outlook.new_trials and self.is_audit_due(history):
            return None
        table, rows = market.model.table, np.array([history.paused[i] for i in ids])
        where = table.look[rows], table.progress[rows], table.spent[rows]
        index = market.index(market.model.of_rows(rows), *where)
        return ids[index.argmax()] if index.max() > _TO_RESUME * self._bar(outlook) else None


def build(limits: Limits) -> Rule:
    return ByModel(limits)
