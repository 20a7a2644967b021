"""The program that `ahead` starts. It takes a step of a made-up study, and so fills the store."""

from __future__ import annotations

import dataclasses
import math
import os
import pickle
import sys
import threading
import time

import numpy as np

from lazygp_jax.core.history import History
from lazygp_jax.runtime import background, step_keys
from lazygp_jax.runtime.capacities import capacity_below
from lazygp_jax.search import ahead
from lazygp_jax.search.proposers import design, trust_region
from lazygp_jax.search.search import Search
from lazygp_jax.search.surrogates import subset
from lazygp_jax.space import baseline
from lazygp_jax.space.parameters import Float

_LEAST_RESULTS = 4  # with fewer, the model is not asked


def _made_up(order: ahead.Order) -> History:
    stage = order.stage
    problem = order.problem
    space = problem.space
    selection = subset.selection(order.options)
    rng = np.random.default_rng(0)
    history = History(space, problem.n_objectives, problem.n_constraints)
    too_few = stage.capacity if stage.in_region else capacity_below(stage.capacity)
    while len(history) < _LEAST_RESULTS or selection.size(history) <= too_few:
        is_baseline = space.defaults and not len(history)  # or the step would only propose that
        params = baseline.filled(space) if is_baseline else design.random_point(history, rng)
        floats = [n for n in params if isinstance(space[n], Float) and not space[n].count]
        slopes = {name: rng.normal() for name in floats if stage.slopes}
        losses = rng.random(problem.n_objectives)
        margins = rng.normal(size=problem.n_constraints)
        history.observe(params, losses.tolist(), slopes, violations=margins.tolist())
    history.start(len(history), design.random_point(history, rng))  # so that a row is appended
    return history


def _step(order: ahead.Order, history: History, lag: float | None) -> None:
    options = dataclasses.replace(order.options, lag=lag, n_initial=1, escape=order.stage.in_region)
    history.fit = None
    rng = np.random.default_rng(len(history))
    while order.stage.in_region and not trust_region.has_the_turn(history):
        history.start(len(history) + len(history.pending), design.random_point(history, rng))
    Search(order.problem, options, 0).propose(history, len(history) + len(history.pending))


def rehearse(order: ahead.Order) -> None:
    history = _made_up(order)
    unfitted = order.options.lag if order.stage.in_region else math.inf
    _step(order, history, unfitted)  # a study that is already waiting starts with the fit
    _step(order, history, order.options.lag)
    if order.stage.failures:
        history.observe(design.random_point(history, np.random.default_rng(1)), math.nan, {})
        _step(order, history, unfitted)
    background.list_programs(order.key, step_keys.programs_used)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with, args=[int(sys.argv[1])], daemon=True).start()
    rehearse(pickle.load(sys.stdin.buffer))
