"""Widens the range of an `Around` when the results point beyond it."""

from __future__ import annotations

import logging
import math

import numpy as np

from lazygp_jax.core import contexts, ranking
from lazygp_jax.core.history import History
from lazygp_jax.core.trial import short
from lazygp_jax.search import forecasts
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Around
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record

_LEAST_RESULTS = 4  # before which the best one says little
_LEADING_SHARE = 1 / 3
_MOST_LEADERS = 3
_EDGE = 0.3  # of a stride: a leader this near to a bound points beyond it
_LONGEST_STRIDE = 2.0  # decades, unless the factor itself is more

_log = logging.getLogger(__name__)


def _stride(kind: Around, reach: float) -> float:
    """How many decades further a bound goes, that is `reach` from the value: as far again."""
    first = math.log10(kind.factor)
    return max(min(reach, _LONGEST_STRIDE), first)


def _finished(history: History) -> np.ndarray:
    """The rows of the runs that have a result."""
    seen = history.arrays()
    return np.flatnonzero(~np.isnan(seen.loss) & (~seen.stopped | history.keeps_best))


def _curves_agree(history: History) -> bool:
    """Whether all runs that did not fail have reported the same loss at each step."""
    at_step: dict[int, float] = {}
    curves = (each.curve for each in history.results if each.curve and not math.isnan(each.loss))
    reports = (report for curve in curves for report in zip(curve.steps, curve.losses, strict=True))
    return all(at_step.setdefault(step, loss) == loss for step, loss in reports)


def _is_blank(history: History) -> bool:
    """Whether no run has a result, or several have and nothing tells any two runs apart."""
    outputs = history.arrays().outputs[_finished(history)]
    if not len(outputs):
        return True
    is_a_tie = len(outputs) > 1 and bool((outputs == outputs[0]).all())
    return is_a_tie and _curves_agree(history)


def _n_in_vain(history: History) -> int:
    """Of a blank study's results. Those beside a run that goes on may only have lost to it."""
    running = forecasts.running_curves(history).values()
    return min((run.started_after for run in running), default=len(history))


def _leaders(record: Record) -> list[Params]:
    """The front, or the best few in each context: on a noisy plateau, the very best is anywhere."""
    history = record.history
    if not record.goal.is_single:
        return [trial.flat_params for trial in record.front()]
    rows = _finished(history)
    ranked = rows[ranking.order_of_outputs(history.arrays().outputs[rows])]
    context = contexts.of_history(history).index[ranked]
    leaders = []
    for number in np.unique(context):
        own = ranked[context == number]
        count = min(math.ceil(_LEADING_SHARE * len(own)), _MOST_LEADERS)
        leaders += [history.results[row].params for row in own[:count]]
    return leaders


def _reach(kind: Around, reach: float, furthest: float) -> float:
    """A bound's distance from the value in decades, once it is clear of a leader at `furthest`."""
    while furthest > reach - _EDGE * _stride(kind, reach):
        reach += _stride(kind, reach)
    return reach


def _blind_reach(kind: Around, n_results: int) -> float:
    """With nothing to go by, both bounds take a stride after every few results."""
    reach = math.log10(kind.factor)
    for _ in range(n_results // _LEAST_RESULTS):
        reach += _stride(kind, reach)
    return reach


def _moved(kind: Around, bound: float, side: int, wanted: list[float], least: float) -> float:
    """`side` is -1 for the lower bound, and 1 for the upper."""
    reach = abs(math.log10(bound / kind.value))
    furthest = max((side * math.log10(value / kind.value) for value in wanted), default=-math.inf)
    needed = max(_reach(kind, reach, furthest), least)
    if needed <= reach or math.isclose(needed, reach):
        return bound
    ends = np.log10(kind.hard_range)
    return float(10 ** np.clip(math.log10(kind.value) + side * needed, ends[0] - 1, ends[1] + 1))


def widened(record: Record) -> dict[str, Around]:
    """The parameters whose ranges are to change."""
    history = record.history
    loose = {name: kind for name, kind in record.space.items() if isinstance(kind, Around)}
    if not loose or len(history) < _LEAST_RESULTS:
        return {}
    is_blank = _is_blank(history)
    leaders = [] if is_blank else _leaders(record)
    n_in_vain = _n_in_vain(history) if is_blank else 0
    found = {}
    for name, kind in loose.items():
        values = [params[name] for params in leaders if name in params]
        least = _blind_reach(kind, n_in_vain) if is_blank else 0.0
        low = _moved(kind, kind.low, -1, values, least)
        high = _moved(kind, kind.high, 1, values, least)
        wider = kind.reaching(low, high)
        if wider != kind:
            found[name] = wider
    return found


def widen(store: Memory) -> None:
    """Store the wider space, inside a transaction."""
    if store.problem:  # the user is halfway through an edit of the file
        return
    wider = widened(store.record)
    if not wider:
        return
    store.configure(store.settings.changed(space={**store.settings.space, **wider}))
    for name, kind in wider.items():
        _log.info("%s is now searched from %s to %s.", name, short(kind.low), short(kind.high))
