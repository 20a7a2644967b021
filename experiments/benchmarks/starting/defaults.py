"""Starting from defaults, on jobs that really train: usual ones, bad ones, and a wrong `Around`."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.benchmarks import stepping
from experiments.benchmarks.scaling import live
from experiments.harness import comparison, peers, tuners
from experiments.harness.comparison import Peers
from experiments.harness.report import Report, Table, select
from experiments.harness.scores import geometric_mean, relative_regret, task_seed
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Entry
from experiments.harness.usage import check_choices
from experiments.tasks import stepwise
from experiments.tasks.scaling import jobs, usual
from experiments.tasks.scaling.descent import STEPS
from experiments.tasks.scaling.jobs import Job
from experiments.tasks.scaling.ladder import Params
from lazygp_jax.space.encoding import Space

_FILE = "defaults"
_PEERS = (tuners.TPE_HALVING, tuners.RANDOM_HALVING, tuners.TPE_MEDIAN)
_BUDGETS = (3, 5, 10)
_LONG_BUDGET = 20
_DRAWS_FOR_BAD = 10  # bad defaults are the worst of so many random params that do not diverge
_WRONG_BY = 300
_AROUND_TRIALS = 30
_NEAR_ENOUGH = 2  # a factor
_LIMIT = 1000  # times the value: the limit that is set on each side
_GRID = 2 ** (np.arange(-10, 11) / 4)  # factors of the best known rate, among which one is best

Jobs = Mapping[str, Job]


def _judged(who: Entry, job: Job, space: Any, seed: int, budgets: Sequence[int]) -> list[float]:
    """The loss of its pick on fresh seeds, after each budget."""
    train = live.trainer(job, seed)

    def at_full_size(params: Params) -> Iterator[lgp.Step]:
        for step in train({**params, **job.ladder.target}):
            yield step._replace(cost=step.step)

    task = stepwise.Task(space, STEPS, STEPS, lambda seed: at_full_size)
    picks = stepping.picks(who, task, seed, max(budgets))
    chosen = [picks[n - 1] for n in budgets]
    distinct = {pick.loss: pick.params for pick in chosen}
    judged = {loss: job.judge(params) for loss, params in distinct.items() if params}
    return [judged.get(pick.loss, math.inf) for pick in chosen]


def _regrets(name: str, job: Job, losses: Any) -> np.ndarray:
    return relative_regret(np.array(losses), *live.landmarks(name, job))


def _from_usual(config: ConfigDict, session: Session, tasks: Jobs) -> dict[str, Table]:
    def play(who: Entry, name: str, seed: int) -> list[float]:
        space = usual.with_defaults(tasks[name].space, usual.VALUES[name])
        return _judged(who, tasks[name], space, task_seed(name, seed), _BUDGETS)

    @functools.cache
    def fingerprint(name: str) -> str:
        return live.fingerprint(tasks[name], usual.VALUES[name], _BUDGETS)

    results = comparison.compare(config, session, [*tasks], play, Peers(_FILE, _PEERS, fingerprint))
    by_task = {
        who: [
            geometric_mean(_regrets(name, tasks[name], losses), axis=0)
            for name, losses in zip(tasks, found, strict=True)
        ]
        for who, found in results.items()
    }
    header = [f"after {n}" for n in _BUDGETS]
    overall = [[who.label, *geometric_mean(found, axis=0)] for who, found in by_task.items()]
    rows = [
        [name, who.label, *found[i]]
        for i, name in enumerate(tasks)
        for who, found in by_task.items()
    ]
    caption = comparison.caption(config, "Regret from the usual values, after so many full runs.")
    return {
        "usual": Table.rounded(caption, ["", *header], overall),
        "usual_by_task": Table.rounded("For each task.", ["task", "", *header], rows),
    }


def _bad_values(job: Job, seed: int) -> Params:
    space = Space(job.space)
    fractions = np.random.default_rng(seed).random((_DRAWS_FOR_BAD, len(space)))
    points = [space.from_unit(each) for each in fractions]
    losses = np.array([job.final_loss(params | job.ladder.target, seed) for params in points])
    return points[np.where(np.isfinite(losses), losses, -np.inf).argmax()]


def _from_bad(config: ConfigDict, session: Session, tasks: Jobs) -> dict[str, Table]:
    who = tuners.DEFAULT.but(settings=comparison.study_settings(config))

    def one(start: str, task: str, seed: int) -> Run:
        job = tasks[task]
        own_seed = task_seed(task, seed)
        space = job.space
        if start == "bad":
            space = usual.with_defaults(space, _bad_values(job, own_seed))
        [loss] = _judged(who, job, space, own_seed, [_LONG_BUDGET])
        return {"regret": _regrets(task, job, loss)}

    starts = {"bad": "from bad defaults", "cold": "with no defaults"}
    runs = session.map(one, start=starts, task=tasks, seed=comparison.seeds(config))

    def score(**key: Any) -> float:
        return geometric_mean([run["regret"] for run in select(runs, **key)])

    rows = [
        [label, score(start=start), *(score(start=start, task=name) for name in tasks)]
        for start, label in starts.items()
    ]
    caption = comparison.caption(config, f"Regret after {_LONG_BUDGET} full runs.")
    return {"bad": Table.rounded(caption, ["", "all", *tasks], rows)}


def _best_rate(name: str, job: Job) -> tuple[float, float]:
    """With the other params at their best known values: the best on a grid, and its loss."""
    params = live.searched(name, job)["params"]

    def search() -> list[float]:
        rates = params["lr"] * _GRID
        losses = [job.judge(params | {"lr": rate}) for rate in rates]
        return [float(rates[np.argmin(losses)]), min(losses)]

    rate, loss = peers.kept(_FILE, "best_rate", (name, live.fingerprint(job)), 0, search)
    return rate, loss


def _from_wrong_around(config: ConfigDict, session: Session, tasks: Jobs) -> dict[str, Table]:
    settings = {"max_steps": STEPS} | comparison.study_settings(config)
    rules = {"none": "full runs", "model": "early stopping"}
    errors = {"too low": 1 / _WRONG_BY, "too high": _WRONG_BY}

    def one(rule: str, error: str, task: str, seed: int) -> Run:
        job = tasks[task]
        others = live.searched(task, job)["params"] | job.ladder.target
        best, least_loss = _best_rate(task, job)
        value = best * errors[error]
        limits = value / _LIMIT, value * _LIMIT
        own_seed = task_seed(task, seed)
        train = live.trainer(job, own_seed)

        def objective(params: Params) -> Iterator[lgp.Step]:
            yield from train({**others, **params})

        space = {"lr": lgp.Around(value, limits=limits)}
        study = tuners.new_study(space, seed=own_seed, **settings | {"stopping": rule})
        study.optimize(objective, _AROUND_TRIALS, progress=False)
        rate = study.recommend().params["lr"] if study.best_so_far else value
        loss = job.judge(others | {"lr": rate})
        return {
            "factor": max(rate / best, best / rate),
            "regret": relative_regret(loss, least_loss, live.landmarks(task, job)[1]),
            "crossed": sum(not limits[0] <= t.params["lr"] <= limits[1] for t in study.trials),
        }

    runs = session.map(one, rule=rules, error=errors, task=tasks, seed=comparison.seeds(config))

    def row(name: str, rule: str, error: str) -> list[Any]:
        own = select(runs, rule=rule, error=error, **({} if name == "all" else {"task": name}))
        factors = np.array([run["factor"] for run in own])
        near = f"{(factors <= _NEAR_ENOUGH).sum()} of {len(own)}"
        regret = geometric_mean([run["regret"] for run in own])
        crossed = sum(run["crossed"] for run in own)
        return [name, rules[rule], error, near, factors.max(), regret, crossed]

    header = ["task", "with", "the value is", f"within a factor of {_NEAR_ENOUGH}", "worst factor"]
    header += ["regret", "trials beyond the limits"]
    text = f"The rate after {_AROUND_TRIALS} trials, with `Around` wrong by {_WRONG_BY} times."
    rows = [
        row(name, rule, error) for name in ("all", *tasks) for rule in rules for error in errors
    ]
    return {"around": Table.rounded(comparison.caption(config, text), header, rows)}


_CASES = {"usual": _from_usual, "bad": _from_bad, "around": _from_wrong_around}


def regret(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, jobs.NAMES)
    check_choices("case", config.cases, _CASES)
    for folder in jobs.FOLDERS:
        data_dir = session.require_folder(folder)
    tasks = {name: jobs.load(name, data_dir) for name in names}
    tables: dict[str, Table] = {}
    for case in config.cases:
        tables |= _CASES[case](config, session, tasks)
    return Report(tables)
