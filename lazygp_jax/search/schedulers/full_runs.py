"""When a trial is to be a *full run*, which the rule never stops, in case early values mislead."""

from __future__ import annotations

import math
from typing import NamedTuple

from lazygp_jax.core import contexts, ranking
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.search import curve_table

# In runs of full length: a study costs at least so many, and a new best fades to 1/e over so many.
SHORT_STUDY = 8
_FIRST_DEBT = -1.0  # at an even share, the first full run is due after two runs' worth of steps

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
        fading = math.exp(-cost / SHORT_STUDY)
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


def is_due(history: History, max_steps: int) -> bool:
    ledger = _ledger(history, max_steps)
    if not (history.n_stopped and ledger.records):
        return False
    n_under_way = sum(history.curves[trial_id].is_full_run for trial_id in history.pending)
    about_to_be_paid = n_under_way * (1 - ledger.share_of_full)
    return ledger.debt >= about_to_be_paid
