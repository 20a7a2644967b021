"""Regret at a target that is never run, on published grids of language models."""

from __future__ import annotations

import functools
from typing import NamedTuple

from ml_collections import ConfigDict

from experiments.benchmarks.scaling import regrets, scaled
from experiments.harness import comparison, peers, tuners
from experiments.harness.report import Report
from experiments.harness.scores import task_seed
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Entry, Params, Setup
from experiments.harness.usage import check_choices
from experiments.tasks.scaling import grids
from experiments.tasks.scaling.grids import Grids

_FILE = "scale_grids"
_BUDGET = 2  # of the baselines, in runs of the target
_SEEDS = 6
_MOST_RUNS = 150  # by when a search of two params without noise has settled


class Baseline(NamedTuple):
    who: Entry
    label: str
    rung: int  # in the ladder's small sizes


BASELINES = {
    "tpe_smallest": Baseline(tuners.TPE, "TPE at the smallest size, copied", 0),
    "copied_smallest": Baseline(tuners.DEFAULT, "ours at the smallest size, copied", 0),
    "tpe_largest": Baseline(tuners.TPE, "TPE at the largest small size, copied", -1),
    "copied_largest": Baseline(tuners.DEFAULT, "ours at the largest small size, copied", -1),
}


def play_baseline(baseline: Baseline, task: Grids, seed: int) -> float:
    """The target's loss with the best params that were found at one size."""
    size = task.ladder.small[baseline.rung]
    affordable = int(_BUDGET * task.cost(task.ladder.target) / task.cost(size))
    tuner = baseline.who.start(Setup(task.space, seed))
    tried: list[tuple[float, Params]] = []
    for _ in range(min(affordable, _MOST_RUNS)):
        handle, params = tuner.ask()
        loss = task.loss(params | size)
        tuner.tell(handle, loss)
        tried.append((loss, params))
    _, best = min(tried, key=lambda run: run[0])
    return float(f"{task.judge(best):.7g}")


def stored(key: str, name: str, task: Grids) -> dict[int, list[float]]:
    """A baseline's losses, [budget][seed]. Its seeds and budget do not follow the config's."""

    def at_each_size(params: Params) -> list[float]:
        return [task.loss(params | size) for size in task.ladder.sizes]

    known = name, peers.fingerprint(task.space, at_each_size, task.pairs, _BUDGET, _MOST_RUNS)
    losses = []
    for seed in range(_SEEDS):
        play = functools.partial(play_baseline, BASELINES[key], task, task_seed(name, seed))
        losses.append(peers.kept(_FILE, key, known, seed, play))
    return {_BUDGET: losses}


def regret(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, grids.NAMES)
    check_choices("peer", config.peers, BASELINES)
    settings = comparison.study_settings(config)
    data_dir = session.require_folder("sweeps")
    tasks = {name: grids.load(name, data_dir) for name in names}

    def one(task: str, budget: int, seed: int) -> Run:
        chosen = tasks[task]
        total_cost = budget * chosen.cost(chosen.ladder.target)
        given = {"max_steps": 1, "seed": task_seed(task, seed)} | settings
        return scaled.play(chosen, chosen.train, total_cost, **given)[1]

    rows: dict[str, regrets.Losses] = {
        BASELINES[key].label: {name: stored(key, name, task) for name, task in tasks.items()}
        for key in config.peers
    }
    runs = scaled.studies(config, session, names, one)
    rows[scaled.LABEL] = regrets.of_studies(runs, names, config.budgets)
    known = {name: task.landmarks() for name, task in tasks.items()}
    caption = "Regret at the target, with so many of its runs' worth of compute."
    tables = regrets.tables(rows, known, comparison.caption(config, caption))
    return Report({**tables, **scaled.conduct(runs)})
