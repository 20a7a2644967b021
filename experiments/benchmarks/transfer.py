"""A head start from earlier studies, on tables of related tasks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.harness import comparison, peers, tuners
from experiments.harness.comparison import Peers
from experiments.harness.report import Report
from experiments.harness.scores import relative_regret, task_seed
from experiments.harness.session import Session
from experiments.harness.tuners import Entry, Setup
from experiments.tasks import lookup, related

_BUDGETS = (3, 10, 20)
_EARLIER_STUDIES = 3
_EARLIER_RUNS = 50
_COLD = Entry("lazygp_cold", "ours, cold")
_UNRELATED = Entry("lazygp_unrelated", "ours, from unrelated studies")
_REVERSED = Entry("lazygp_reversed", "ours, from reversed studies")
_ENQUEUED = "TPE, with their best params enqueued"
_PEER = tuners.TPE.but(name=_ENQUEUED, label=_ENQUEUED)


def _earlier(who: Entry, others: Sequence[related.Task], seed: int) -> Iterator[lgp.Study]:
    """Studies of random runs on other tasks, as this tuner is to be shown them."""
    if who.name == _COLD.name:
        return
    rng = np.random.default_rng(seed)
    for index in rng.choice(len(others), _EARLIER_STUDIES, replace=False):
        other = others[index]
        space = lookup.cube(other.x.shape[1])
        rows = rng.choice(len(other.x), _EARLIER_RUNS, replace=False)
        points = other.x[rows]
        if who.name == _UNRELATED.name:  # another function that is as smooth
            flipped = np.where(rng.random(len(space)) < 0.5, points, 1 - points)
            points = flipped[:, rng.permutation(len(space))]
        study = lgp.Study(space, direction="maximize" if who.name == _REVERSED.name else "minimize")
        for point, value in zip(points.tolist(), other.losses[rows].tolist(), strict=True):
            study.add(dict(zip(space, point, strict=True)), value)
        yield study


def regret(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, related.TASKS)
    session.require_folder("hpo")
    data_dir = session.require_folder("sweeps")

    def play(who: Entry, name: str, seed: int) -> list[float]:
        task, others = related.load(name, data_dir)
        own_seed = task_seed(name, seed)
        earlier = list(_earlier(who, others, own_seed))
        tuner = who.start(Setup(lookup.cube(task.x.shape[1]), own_seed, earlier=earlier))
        job = task.new_job()
        losses = []
        for _ in range(_BUDGETS[-1]):
            handle, params = tuner.ask()
            losses.append(job(params))
            tuner.tell(handle, losses[-1])
        best = np.nanmin(task.losses)
        median = np.nanmedian(task.losses)
        return [float(relative_regret(np.nanmin(losses[:n]), best, median)) for n in _BUDGETS]

    def fingerprint(name: str) -> str:
        task, _ = related.load(name, data_dir)
        space = lookup.cube(task.x.shape[1])
        return peers.fingerprint(space, task.new_job(), _BUDGETS, _EARLIER_STUDIES, _EARLIER_RUNS)

    ours = (tuners.DEFAULT, _COLD, _UNRELATED, _REVERSED)
    rivals = Peers("transfer", [_PEER], fingerprint)
    results = comparison.compare(config, session, names, play, rivals, ours)
    return Report({"regret": comparison.score_table(config, results, _BUDGETS)})
