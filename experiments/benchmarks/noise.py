"""Tuning on noisy jobs: real sweeps of reinforcement learning, judged by the pick's mean."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from experiments.harness import comparison, peers, tuners
from experiments.harness.comparison import Peers
from experiments.harness.report import Report
from experiments.harness.scores import task_seed
from experiments.harness.session import Session
from experiments.harness.tuners import Entry, Params, Setup, Tuner
from experiments.tasks import noisy

_BUDGETS = (30, 100)
_OURS = (tuners.DEFAULT, Entry("lazygp_repeats", "ours, repeats=True", {"repeats": True}))
_PLAIN_TPE = tuners.TPE.but(name="TPE")
_RERUNNING = (
    tuners.TPE.but(name="TPE with reruns", label="TPE with reruns"),
    tuners.RANDOM.but(name="random with reruns", label="random with reruns"),
)
_RERUN_SHARE = 0.3  # of the budget


class _Tried(NamedTuple):
    params: Params
    results: list[float]

    def mean(self) -> float:
        return float(np.mean(self.results))


def _pick(tuner: Tuner, job: noisy.Job, budget: int, reruns: int) -> Params:
    """The last `reruns` of the budget go to halving over further seeds of the leaders."""
    tried = []
    for _ in range(budget - reruns):
        handle, params = tuner.ask()
        result = job(params)
        tuner.tell(handle, result)
        tried.append(_Tried(params, [result]))
    rungs = int(math.log2(reruns / 2)) if reruns else 0
    for rungs_left in range(rungs, 0, -1):
        tried = sorted(tried, key=_Tried.mean)[: 2**rungs_left]
        turns = max(reruns // rungs_left // len(tried), 1)
        for leader in tried * turns:
            leader.results.append(job(leader.params))
            reruns -= 1
    return min(tried, key=_Tried.mean).params


def _regrets(who: Entry, name: str, seed: int, data_dir: Path) -> Iterator[float]:
    if who.is_study:
        job = noisy.Job(name, seed, data_dir)
        study = tuners.Ours(Setup(job.space, seed), **who.settings).study
        for budget in _BUDGETS:
            study.optimize(job, total_trials=budget, progress=False)
            yield job.regret(study.recommend().params)
        return
    for budget in _BUDGETS:  # reruns come last, so each budget has a study of its own
        job = noisy.Job(name, seed, data_dir)
        reruns = round(_RERUN_SHARE * budget) if who in _RERUNNING else 0
        yield job.regret(_pick(who.start(Setup(job.space, seed)), job, budget, reruns))


def regret(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, noisy.TASKS)
    data_dir = session.require_folder("sweeps")

    def play(who: Entry, name: str, seed: int) -> list[float]:
        return list(_regrets(who, name, task_seed(name, seed), data_dir))

    def fingerprint(name: str) -> str:
        job = noisy.Job(name, 0, data_dir)
        return peers.fingerprint(job.space, job, _BUDGETS)

    rivals = Peers("noise", (_PLAIN_TPE, *_RERUNNING), fingerprint)
    results = comparison.compare(config, session, names, play, rivals, _OURS)
    return Report({"regret": comparison.score_table(config, results, _BUDGETS)})
