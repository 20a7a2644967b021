"""Regret at full size against compute, on jobs that really train at four sizes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks import stepping
from experiments.benchmarks.scaling import regrets, scaled
from experiments.harness import comparison, peers, tuners
from experiments.harness.report import Report
from experiments.harness.scores import task_seed
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Entry, Setup
from experiments.harness.usage import UsageError, check_choices
from experiments.tasks import stepwise
from experiments.tasks.scaling import jobs
from experiments.tasks.scaling.descent import STEPS
from experiments.tasks.scaling.jobs import Job
from experiments.tasks.scaling.ladder import Params
from lazygp_jax import Step

_FILE = "scale_live"
_FINAL_RUN = 1  # the part of a budget that trains the pick at full size
_ASIDE_SEEDS = 6
_SEED_RANGE = 2**30
_RANDOM_RUNS = 61
_SEARCH_RUNS = 180  # after those
_LEADERS = 12


class Baseline(NamedTuple):
    """A tuner at one size. One long study is read at each budget, and stored."""

    who: Entry
    label: str
    rung: int  # in the ladder's sizes
    budgets: tuple[int, ...]
    final_run: int
    development_seeds: int


def _at_full_size(who: Entry) -> Baseline:
    label = f"at full size: {who.label}"
    return Baseline(who, label, -1, (2, 3, 5, 10, 20, 40), final_run=0, development_seeds=2)


def _copied(rung: int, share: str) -> Baseline:
    label = f"ours at {share}, copied"
    return Baseline(tuners.DEFAULT, label, rung, (2, 3, 5), _FINAL_RUN, development_seeds=4)


BASELINES = {
    "tpe_halving": _at_full_size(tuners.TPE_HALVING),
    "tpe_median": _at_full_size(tuners.TPE_MEDIAN),
    "copied_64": _copied(0, "1/64"),
    "copied_16": _copied(1, "1/16"),
    "copied_4": _copied(2, "1/4"),
}


def trainer(job: Job, seed: int) -> Callable[[Params], Iterator[Step]]:
    """A study's objective. Each of its runs has a new seed."""
    seeds = itertools.count(seed % _SEED_RANGE + len(jobs.JUDGING_SEEDS))
    return lambda params: job.train(params, next(seeds))


def play_baseline(baseline: Baseline, job: Job, seed: int) -> list[float]:
    """The judged loss of its pick at each of its budgets."""
    size = job.ladder.sizes[baseline.rung]
    train = trainer(job, seed)

    def at_size(params: Params) -> Iterator[Step]:
        # With costs in full-size steps, a peer is shown each step as it is.
        for step in train({**params, **size}):
            yield step._replace(cost=STEPS * (step.cost or 0))

    task = stepwise.Task(job.space, STEPS, STEPS, lambda seed: at_size)
    for_tuning = [budget - baseline.final_run for budget in baseline.budgets]
    picks = stepping.picks(baseline.who, task, seed, for_tuning[-1])
    chosen = [picks[n - 1] for n in for_tuning]
    distinct = {pick.loss: pick.params for pick in chosen}
    judged = {loss: job.judge(params) for loss, params in distinct.items() if params}
    return [float(f"{judged.get(pick.loss, math.inf):.6g}") for pick in chosen]


def search_landmarks(job: Job) -> Run:
    """The median loss of random params, and the best judged loss among a long search's leaders."""
    sampler = tuners.optuna_sampler(
        "optuna_tpe", seed=0, n_startup_trials=_RANDOM_RUNS, multivariate=True
    )
    tuner = tuners.ThroughOptuna(Setup(job.space, seed=0), sampler)
    train = trainer(job, seed=0)
    tried = []
    for _ in range(_RANDOM_RUNS + _SEARCH_RUNS):
        handle, params = tuner.ask()
        loss = [*train(params | job.ladder.target)][-1].value
        # TPE ignores a failed run. It would neither count it as a random one, nor avoid it.
        tuner.tell(handle, min(loss, float(np.finfo(np.float32).max)))
        tried.append(stepping.Pick(loss, params))
    leaders = sorted(tried, key=lambda pick: pick.loss)[:_LEADERS]
    judged = [stepping.Pick(job.judge(params or {}), params) for _, params in leaders]
    best = min(judged, key=lambda pick: pick.loss)
    median = float(np.median([pick.loss for pick in tried[:_RANDOM_RUNS]]))
    return {"best": best.loss, "median": median, "params": best.params}


def fingerprint(job: Job, *further: Any) -> str:
    """By the smallest size's first step, in which a job has not yet magnified any rounding."""

    def first_loss(params: Params) -> float:
        return next(job.train({**params, **job.ladder.small[0]}, seed=0)).value

    costs = [f"{job.cost(size):.3g}" for size in job.ladder.sizes]
    return peers.fingerprint(job.space, first_loss, job.ladder, costs, STEPS, *further)


def searched(name: str, job: Job) -> Run:
    """`search_landmarks`, which is stored like a peer's runs."""
    search = functools.partial(search_landmarks, job)
    return peers.kept(_FILE, "landmarks", (name, fingerprint(job)), 0, search)


def landmarks(name: str, job: Job) -> tuple[float, float]:
    """The best known loss and the median."""
    found = searched(name, job)
    return found["best"], found["median"]


def stored(key: str, name: str, job: Job) -> dict[int, tuple[float, ...]]:
    """A baseline's judged losses, [budget][seed]. Its seeds do not follow the config's."""
    baseline = BASELINES[key]
    n_seeds = _ASIDE_SEEDS if name in jobs.NAMES["aside"] else baseline.development_seeds
    known = name, fingerprint(job)
    by_seed = []
    for seed in range(n_seeds):
        play = functools.partial(play_baseline, baseline, job, task_seed(name, seed))
        by_seed.append(peers.kept(_FILE, key, known, seed, play))
    return dict(zip(baseline.budgets, zip(*by_seed, strict=True), strict=True))


def regret(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, jobs.NAMES)
    check_choices("peer", config.peers, BASELINES)
    if min(config.budgets) <= _FINAL_RUN:
        raise UsageError("A budget includes the run that trains the pick, so give 2 or more.")
    settings = comparison.study_settings(config)
    for folder in jobs.FOLDERS:
        data_dir = session.require_folder(folder)
    tasks = {name: jobs.load(name, data_dir) for name in names}

    def one(task: str, budget: int, seed: int) -> Run:
        own_seed = task_seed(task, seed)
        train = trainer(tasks[task], own_seed)
        given = {"max_steps": STEPS, "seed": own_seed} | settings
        return scaled.play(tasks[task], train, budget - _FINAL_RUN, **given)[1]

    rows: dict[str, regrets.Losses] = {
        BASELINES[key].label: {name: stored(key, name, job) for name, job in tasks.items()}
        for key in config.peers
    }
    runs = scaled.studies(config, session, names, one)
    rows[scaled.LABEL] = regrets.of_studies(runs, names, config.budgets)
    known = {name: landmarks(name, job) for name, job in tasks.items()}
    caption = "Regret with so many full-size runs' worth of compute, counting the final run."
    tables = regrets.tables(rows, known, comparison.caption(config, caption))
    return Report({**tables, **scaled.conduct(runs)}, {"regret": regrets.figure(tables["regret"])})
