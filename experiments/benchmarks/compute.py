"""Regret against compute: on live jobs, on runs that differ in cost, and on misleading curves."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks import stepping
from experiments.harness import comparison, peers, tuners
from experiments.harness.comparison import Peers, Results
from experiments.harness.report import Report, Table
from experiments.harness.scores import budget_to_match, geometric_mean, relative_regret, task_seed
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Entry
from experiments.tasks import live_jobs, stepwise
from experiments.tasks.stepwise import Task

_CHECKPOINTS = (5, 10, 20, 40)  # in median full runs
_MATCHED_AT = (5, 10, 20)
_SHAPE_CHECKPOINTS = (10, 20)
_OURS = (
    tuners.DEFAULT,
    Entry("lazygp_resumable", "ours, resumable", {"resumable": True}),
    Entry("lazygp_no_stopping", "ours, no stopping", {"stopping": "none"}),
)
_PEERS = (tuners.RANDOM_HALVING, tuners.TPE_HALVING, tuners.TPE_HYPERBAND, tuners.TPE_MEDIAN)
_CAPTION = "Regret after so many full runs' worth of compute."

Scores = dict[Entry, np.ndarray]  # the geometric mean over seeds: [task, budget]


def _outcome(who: Entry, task: Task, seed: int, checkpoints: Sequence[int], workers: int) -> Run:
    """The pick's loss at every budget, and at the checkpoints its loss on fresh seeds."""
    picks = stepping.picks(who, task, seed, checkpoints[-1], workers)
    outcome = {"losses": [float(f"{pick.loss:.6g}") for pick in picks]}
    if task.retrained:
        chosen = [picks[n - 1] for n in checkpoints]
        distinct = {pick.loss: pick.params for pick in chosen}
        again = {loss: task.retrained(params) for loss, params in distinct.items() if params}
        outcome["retrained"] = [again.get(pick.loss, math.inf) for pick in chosen]
    return outcome


def _fingerprint(task: Task, workers: int = 1) -> str:
    """By its first steps, in which a live job has not yet magnified any rounding."""
    train = task.trainer(0)
    budget = (task.max_steps, f"{task.full_cost:.3g}", _CHECKPOINTS, *([workers] * (workers > 1)))
    return peers.fingerprint(task.space, lambda params: next(train(params)).value, budget)


def _landmarks(file: str, name: str, task: Task) -> list[float]:
    """The best and the median loss of random runs, which are stored like a peer's."""

    def measure() -> list[float]:
        assert task.random_finals is not None
        finals = [loss for loss in task.random_finals() if math.isfinite(loss)]
        return [min(finals), float(np.median(finals))]

    return peers.kept(file, "random", (name, _fingerprint(task)), 0, measure)


def _scores(file: str, tasks: Mapping[str, Task], results: Results, of: str) -> Scores:
    """The best known loss is that of any of these studies, or of the random runs."""
    scores: dict[Entry, list[np.ndarray]] = {who: [] for who in results}
    for i, (name, task) in enumerate(tasks.items()):
        losses = {who: np.array([each[of] for each in found[i]]) for who, found in results.items()}
        losses = {who: np.where(np.isnan(each), np.inf, each) for who, each in losses.items()}
        best = 0.0
        median = 1.0
        if task.random_finals:
            best_at_random, median = _landmarks(file, name, task)
            best = min(each.min() for each in losses.values())
            if of == "losses":  # the random runs were not trained again
                best = min(best, best_at_random)
        for who, each in losses.items():
            scores[who].append(geometric_mean(relative_regret(each, best, median), axis=0))
    return {who: np.array(by_task) for who, by_task in scores.items()}


def _compare(
    config: ConfigDict,
    session: Session,
    file: str,
    tasks: Mapping[str, Task],
    checkpoints: Sequence[int] = _CHECKPOINTS,
) -> Results:
    workers = config.get("workers", 1)

    def play(who: Entry, name: str, seed: int) -> Run:
        return _outcome(who, tasks[name], task_seed(name, seed), checkpoints, workers)

    rivals = Peers(file, _PEERS, lambda name: _fingerprint(tasks[name], workers))
    return comparison.compare(
        config, session, [*tasks], play, rivals if config.get("peers") else None, _OURS
    )


def _overall(scores: np.ndarray, checkpoints: Sequence[int]) -> list[float]:
    return [geometric_mean(scores[:, n - 1]) for n in checkpoints]


def _needed(scores: Scores) -> Table:
    overall = {who: geometric_mean(found, axis=0) for who, found in scores.items()}
    goals = [(who, n) for who in reversed(overall) if who.role == "ours" for n in _MATCHED_AT]
    rows = [
        [other.label, *(budget_to_match(curve, overall[who][n - 1]) for who, n in goals)]
        for other, curve in overall.items()
        if other.role != "ours"
    ]
    header = ["to match", *(f"{who.label}, after {n}" for who, n in goals)]
    return Table(
        "The full runs' worth of compute that each needs to reach our regret.", header, rows
    )


def _against_the_best_peer(names: Sequence[str], scores: Scores) -> Table:
    at = np.array(_CHECKPOINTS) - 1
    of_peers = [found[:, at] for who, found in scores.items() if who.role == "peer"]
    best = np.min(of_peers, axis=0) if of_peers else np.nan
    shares = {who: found[:, at] / best for who, found in scores.items() if who.role != "peer"}
    return Table.rounded(
        "Regret as a share of the best peer's on each task, at each budget.",
        ["task", "", *(f"after {n}" for n in _CHECKPOINTS)],
        [[name, who.label, *own[i]] for i, name in enumerate(names) for who, own in shares.items()],
    )


def against_peers(
    config: ConfigDict, session: Session, file: str, tasks: Mapping[str, Task]
) -> Report:
    """The regret of each tuner, and the compute that it needs to match ours."""
    results = _compare(config, session, file, tasks)
    scores = _scores(file, tasks, results, "losses")
    header = ["", *(f"after {n}" for n in _CHECKPOINTS)]
    rows = {who: [who.label, *_overall(found, _CHECKPOINTS)] for who, found in scores.items()}
    if all(task.retrained for task in tasks.values()):
        header += [f"on fresh seeds, after {n}" for n in _CHECKPOINTS]
        for who, found in _scores(file, tasks, results, "retrained").items():
            rows[who].extend(geometric_mean(found, axis=0))
    regret = Table.rounded(comparison.caption(config, _CAPTION), header, rows.values())
    by_task = _against_the_best_peer([*tasks], scores)
    return Report({"regret": regret, "compute": _needed(scores), "tasks": by_task})


def live_tasks(config: ConfigDict, session: Session) -> dict[str, Task]:
    names = comparison.tasks(config, stepwise.LIVE_NAMES)
    for folder in filter(None, map(live_jobs.FOLDERS.get, names)):
        session.require_folder(folder)
    return {name: stepwise.live(name, session.data_dir) for name in names}


def live(config: ConfigDict, session: Session) -> Report:
    return against_peers(config, session, "live", live_tasks(config, session))


def costs(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, stepwise.SWEEP_NAMES)
    data_dir = session.require_folder("sweeps")
    tasks = {name: stepwise.sweep(name, data_dir) for name in names}
    return against_peers(config, session, "costs", tasks)


def shapes(config: ConfigDict, session: Session) -> Report:
    tasks = {name: stepwise.shape(name) for name in comparison.tasks(config, stepwise.SHAPE_NAMES)}
    results = _compare(config, session, "shapes", tasks, _SHAPE_CHECKPOINTS)
    scores = _scores("shapes", tasks, results, "losses")
    columns = list(itertools.product(scores, _SHAPE_CHECKPOINTS))
    by_shape = Table.rounded(
        comparison.caption(config, _CAPTION),
        ["shape", *(f"{who.label}, after {n}" for who, n in columns)],
        [[name, *(scores[who][i, n - 1] for who, n in columns)] for i, name in enumerate(tasks)],
    )
    overall = Table.rounded(
        "Over all these shapes.",
        ["", *(f"after {n}" for n in _SHAPE_CHECKPOINTS)],
        [[who.label, *_overall(found, _SHAPE_CHECKPOINTS)] for who, found in scores.items()],
    )
    return Report({"shapes": by_shape, "regret": overall})
