"""Shares a long study's trials between the model of the whole space and the trust region."""

from __future__ import annotations

import math

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.history import History
from lazygp_jax.search.surrogates import subset

LOCAL = ("trust_region",)
GLOBAL = ("whole_space", "escape")

_MEMORY = 32  # results
_LEAST_LOCAL_SHARE = 1 / 4  # a region needs trials to take shape before it can gain
_LEAST_GLOBAL_SHARE = 2 / _MEMORY  # so that its gain is always known
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # its multiples spread any share evenly over the turns


def _gains(losses: np.ndarray) -> np.ndarray:
    """What each result took off the best before it. NaN is no result."""
    return np.nan_to_num(-np.diff(np.fmin.accumulate(losses), prepend=np.nan))


def is_shared(n_results: int) -> bool:
    """Whether the exact model of the whole space is still affordable."""
    return n_results < subset.MOST_ROWS


def local_share(history: History, restarted_at: int) -> float:
    """Each side has trials in proportion to what one of its trials has lately gained.

    A region that has restarted is credited with gains on its own best, as it is far from the
    record at first. If neither side gains, the region goes on, since it restarts when it stalls.
    """
    if not is_shared(len(history)):
        return 1.0
    proposers = [result.proposer for result in history.results]
    is_local = np.array([name in LOCAL for name in proposers])
    is_global = np.array([name in GLOBAL for name in proposers])
    outputs = history.arrays().outputs
    losses = np.where(ranking.violation(outputs[:, 1:]) > 0, np.nan, outputs[:, 0])
    gains = _gains(losses)
    if restarted_at:
        own = restarted_at + np.flatnonzero(is_local[restarted_at:])
        gains[own] = _gains(losses[own])

    recent = np.s_[-_MEMORY:]
    if not (is_local[recent].any() and is_global[recent].any()):
        return 1 / 2
    local_gain = gains[recent][is_local[recent]].mean()
    global_gain = gains[recent][is_global[recent]].mean()
    share = local_gain / (local_gain + global_gain) if global_gain else 1.0
    return float(np.clip(share, _LEAST_LOCAL_SHARE, 1 - _LEAST_GLOBAL_SHARE))


def is_local_turn(history: History, restarted_at: int, *, is_batch: bool = False) -> bool:
    """A batch goes to one side as a whole."""
    turn = len(history) + (0 if is_batch else len(history.pending))
    return turn * _GOLDEN_RATIO % 1 < local_share(history, restarted_at)
