"""Each heuristic of the search, switched off in turn, on the development tasks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks import curves, regret
from experiments.harness import comparison
from experiments.harness.report import Report, Table
from experiments.harness.scores import geometric_mean, task_seed
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Entry, Setup
from experiments.harness.usage import check_choices
from experiments.tasks import curves as curve_tasks
from experiments.tasks import problems
from lazygp_jax import presets

_SEEDS_FOR_EACH_SLOW_ONE = 3


def _stopping(who: Entry, name: str, seed: int, data_dir: Path, budget: int) -> Sequence[float]:
    task = curve_tasks.load(name, data_dir)
    tuner = who.start(Setup(task.space, task_seed(name, seed), curve_tasks.EPOCHS))
    return curves.simulate(tuner, task, trainings=budget)


def _function(who: Entry, name: str, seed: int, data_dir: Path, budget: int) -> Sequence[float]:
    problem = problems.load(name, data_dir)
    found = regret.simulate(who.start(Setup(problem.space, seed)), problem, seed, budget)
    return np.maximum(found, regret.floor(name, data_dir)).tolist()


class _Suite(NamedTuple):
    """Its score is the mean regret over the budgets from `first` to `last`."""

    title: str
    regrets: Callable[[Entry, str, int, Path, int], Sequence[float]]
    tasks: Sequence[str]
    first: int
    last: int
    is_slow: bool = True

    def label(self) -> str:
        return f"{self.title} {self.first} to {self.last}"


_REAL = curve_tasks.TASKS["development"]
_FUNCTIONS = (*problems.STANDARD, *problems.EXTRA)
_UNSOLVED = ("levy5", "rosenbrock4", "ackley10", "correlated")  # after 100 trials
_SUITES = {
    "real": _Suite("real tasks, trials", curves.by_whole_runs, _REAL, 10, 40, is_slow=False),
    "functions": _Suite("test functions, trials", _function, _FUNCTIONS, 30, 100),
    "late": _Suite("test functions, trials", _function, _FUNCTIONS, 100, 128),
    "long": _Suite("test functions, trials", _function, _UNSOLVED, 200, 300),
    "stopping": _Suite("real curves with stopping, runs", _stopping, _REAL, 5, 20),
}


class _Case(NamedTuple):
    label: str
    suites: Sequence[str]  # where it acts


_SHORT = ("real", "functions")
# By the name of a part of the default method.
_CASES = {
    "escape": _Case("escapes", (*_SHORT, "late")),
    "latin_hypercube": _Case("the centre and the Latin hypercube", _SHORT),
    "warp": _Case("the warp", _SHORT),
    "kernel_prior": _Case("the kernel's priors", _SHORT),
    "chance_of_success": _Case("the chance of success", ["real"]),
    "trust_region": _Case("the trust region", ["long"]),
    "screening_margin": _Case("the margin while stopping", ["stopping"]),
    "screening": _Case("random trials while stopping", ["stopping"]),
}
_NOTHING = "nothing"


def _default_without(part: str) -> Entry:
    method = presets.default() if part == _NOTHING else presets.default().without(part)
    return Entry(part, f"without {part}", {"preset": method})


def ratios(config: ConfigDict, session: Session) -> Report:
    check_choices("case", config.cases, _CASES)
    check_choices("suite", config.suites, _SUITES)
    groups = {"all": (*_REAL, *_FUNCTIONS)}
    wanted = comparison.tasks(config, groups)
    tasks = {name: [t for t in _SUITES[name].tasks if t in wanted] for name in config.suites}
    suites = [name for name in config.suites if tasks[name]]
    data_dir = session.require_folder("hpo")
    seeds = comparison.seeds(config)
    few_seeds = seeds[: max(len(seeds) // _SEEDS_FOR_EACH_SLOW_ONE, 1)]

    def run(without: str, suite: str, task: str, seed: int) -> Run:
        own = _SUITES[suite]
        found = own.regrets(_default_without(without), task, seed, data_dir, own.last)
        return {"score": geometric_mean(found[own.first - 1 :])}

    @functools.cache
    def score(without: str, suite: str) -> float:
        own_seeds = few_seeds if _SUITES[suite].is_slow else seeds
        runs = session.map(run, without=[without], suite=[suite], task=tasks[suite], seed=own_seeds)
        return geometric_mean([each["score"] for each in runs])

    def cell(case: str, suite: str) -> float | str:
        return score(case, suite) / score(_NOTHING, suite) if suite in _CASES[case].suites else ""

    rows = [[_CASES[case].label, *(cell(case, suite) for suite in suites)] for case in config.cases]
    header = ["without", *(_SUITES[suite].label() for suite in suites)]
    caption = f"Regret without each, as a ratio to that with everything. Seeds: {config.seeds}."
    return Report({"ablations": Table.rounded(caption, header, rows)})
