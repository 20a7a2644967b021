"""Each heuristic of the search, switched off in turn, on the development tasks."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from experiments.benchmarks import curve_tuners, curves, regret, runs
from experiments.benchmarks.regret import geometric_mean
from experiments.harness import tuners
from experiments.harness.tables import markdown
from experiments.tasks import curves as curve_tasks
from experiments.tasks import problems

REAL, MADE_UP, LATE, LONG, STOPPING = (
    "real tasks, trials 10 to 40",
    "test functions, trials 30 to 100",
    "test functions, trials 100 to 128",
    "test functions, trials 200 to 300",
    "real curves with stopping, runs 5 to 20",
)
_SHORT = REAL, MADE_UP
# Where each acts, the settings that switch it off, and what to replace in the package.
CASES: dict[str, tuple[Sequence[str], dict[str, Any], dict[str, Any]]] = {
    "nothing": ((*_SHORT, LATE, LONG, STOPPING), {}, {}),
    "escapes": ((*_SHORT, LATE), {"escape": False}, {}),
    "the centre and the Latin hypercube": (_SHORT, {"design": "random"}, {}),
    "the warp": (_SHORT, {"warp": False}, {}),
    "the kernel's priors": (_SHORT, {"kernel_prior": "none"}, {}),
    "the chance of success": ((REAL,), {}, {"search.criteria._succeeding": lambda _, c, s: c}),
    "the trust region": ((LONG,), {}, {"search.proposers.trust_region.suits": lambda _: False}),
    "the margin while stopping": ((STOPPING,), {}, {"bo.recipe.SCREENING_MARGIN": 0.0}),
    "random trials while stopping": ((STOPPING,), {}, {"bo.recipe.SCREENING_SHARE": 0.0}),
}


@contextlib.contextmanager
def _replaced(parts: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in parts.items():
            stack.enter_context(mock.patch(f"lazygp_jax.{name}", value))
        yield


def _real(name: str, seed: int, data_dir: Path | None, settings: dict[str, Any]) -> float:
    task, best, found = curve_tasks.load(name, data_dir), math.inf, []
    train = task.new_trainer()
    tuner = tuners.Ours(curves.cube(task), runs.task_seed(name, seed), **settings)
    for _ in range(curves.TRAININGS):
        trial, params = tuner.ask()
        tuner.tell(trial, loss := float(train(np.array([*params.values()]))[-1]))
        found.append(task.regret(best := np.fmin(best, loss)))
    return geometric_mean(found[9:])


def _stopping(name: str, seed: int, data_dir: Path | None, settings: dict[str, Any]) -> float:
    task, own = curve_tasks.load(name, data_dir), runs.task_seed(name, seed)
    tuner = curve_tuners.make("lazygp", curves.cube(task), own, curve_tasks.EPOCHS, **settings)
    return geometric_mean(curves.simulate(tuner, task, trainings=20)[4:])


def _made_up(
    first: int, last: int, name: str, seed: int, data_dir: Path | None, settings: dict[str, Any]
) -> float:
    problem = problems.load(name, data_dir)
    found = runs.regret_curve(tuners.Ours(problem.space, seed, **settings), problem, seed, last)
    return geometric_mean(np.maximum(found[first - 1 :], regret.floor(name, data_dir)))


def table(seeds: Sequence[int], data_dir: Path | None) -> str:
    """Regret without each, as a ratio to that with everything. Slower suites take fewer seeds."""
    real, few = curve_tasks.TASKS["development"], seeds[: max(len(seeds) // 3, 1)]
    every = [*problems.STANDARD, *problems.EXTRA]
    unsolved = "levy5", "rosenbrock4", "ackley10", "correlated"  # after 100 trials
    suites: dict[str, tuple[Callable[..., float], Sequence[str], Sequence[int]]] = {
        REAL: (_real, real, seeds),
        MADE_UP: (functools.partial(_made_up, 30, 100), every, few),
        LATE: (functools.partial(_made_up, 100, 128), every, few),
        LONG: (functools.partial(_made_up, 200, 300), unsolved, few),
        STOPPING: (_stopping, real, few),
    }
    scores = {}
    for case, (where, settings, parts) in CASES.items():
        with _replaced(parts):
            for suite in where:
                run, names, own = suites[suite]
                found = [run(name, seed, data_dir, settings) for name in names for seed in own]
                scores[case, suite] = geometric_mean(found)
    rows = [
        [case, *(scores[case, s] / scores["nothing", s] if s in where else "" for s in suites)]
        for case, (where, _, _) in CASES.items()
    ]
    return markdown(["without", *suites], rows[1:])
