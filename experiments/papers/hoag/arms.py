"""The methods that the HOAG paper compares, each run against the clock on the same solver.

A run gives the seconds at the end of each step or trial, and the point that it would then choose.
Each is rehearsed first, so that no time goes on compiling.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from experiments.harness import clock
from experiments.harness.session import Run
from experiments.tasks.bilevel import BOUNDS
from lazygp_jax import Float, Study, bilevel
from lazygp_jax.bilevel import Problem

SCHEDULES = ("exponential", "quadratic", "cubic", "exact")
RIVALS = ("grid", "random", "gp", "iterdiff")
_GP_STARTS = 4
LABELS = {name: f"HOAG, {name}" for name in SCHEDULES} | {
    "grid": "grid search",
    "random": "random search",
    "gp": "GP search",
    "iterdiff": "iterative differentiation",
    "default": "HOAG, our defaults",
    "study": "our study, with gradients",
}
_STUDIES: dict[str, dict[str, Any]] = {
    "grid": {"strategy": "random"},
    "random": {"strategy": "random", "design": "random"},
    "gp": {"preset": "thesis", "fit_restarts": 1},  # a plain GP, fitted afresh at each trial
    "study": {},
}


def quietly(problem: Problem, **options: Any) -> bilevel.HoagResult:
    """HOAG without its warning: under the paper's limit on iterations, solves end unfinished."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "hoag:", RuntimeWarning)
        return bilevel.hoag(*problem, bounds=BOUNDS, **options)


def _descend(problem: Problem, limit: float, **options: Any) -> Run:
    quietly(problem, **options | {"max_steps": 1})
    seconds = []
    points = []
    start = clock.now()

    def record(state: bilevel.HoagState, info: bilevel.HoagInfo) -> bool:
        points.append(jax.device_get(jax.tree.leaves(state.hyper)))
        seconds.append(clock.now() - start)
        return seconds[-1] > limit

    history = quietly(problem, callback=record, **options).history
    iterations = history.inner.iterations + history.linear.iterations
    return {"seconds": seconds, "points": points, "iterations": iterations}


def _search(problem: Problem, arm: str, seed: int, config: ConfigDict) -> Run:
    names = sorted(problem.hyper0)
    first: list = []
    if arm == "grid":
        first = list(itertools.product(np.linspace(*BOUNDS, config.trials), repeat=len(names)))
    elif arm == "gp":
        first = [[value] * len(names) for value in np.linspace(*BOUNDS, _GP_STARTS)]
    trials = len(first) if arm == "grid" else config.trials * len(names)

    def run(objective: Callable) -> Run:
        space = dict.fromkeys(names, Float(*BOUNDS))
        study = Study(space, direction="minimize", seed=seed, **_STUDIES[arm])
        for point in first:
            study.enqueue(dict(zip(names, point, strict=True)))
        seconds = []
        points = []
        start = clock.now()

        def record(study: Study, _: Any) -> None:
            seconds.append(clock.now() - start)
            points.append([study.best.params[name] for name in names])

        study.optimize(objective, trials, callbacks=[record], progress=False)
        return {"seconds": seconds, "points": points}

    def bowl(params: dict[str, float]) -> Any:
        value = sum(x**2 for x in params.values())
        return (value, {k: 2 * x for k, x in params.items()}) if arm == "study" else value

    objective = bilevel.study_objective(
        problem,
        wrt=names if arm == "study" else (),
        tolerance=config.rival_tolerance,
        max_iterations=config.max_iterations,
        strict=False,
    )
    objective(dict.fromkeys(names, BOUNDS[1]))
    run(bowl)
    return run(objective)


def run_arm(problem: Problem, arm: str, seed: int, config: ConfigDict) -> Run:
    if arm in _STUDIES:
        return _search(problem, arm, seed, config)
    if arm == "default":
        return _descend(problem, np.inf, max_steps=config.steps)
    paper = {"rule": "paper", "max_iterations": config.max_iterations, "hyper_tolerance": 1e-4}
    if arm == "iterdiff":
        steps = config.trials * len(problem.hyper0)
        return _descend(problem, np.inf, method="iterative", max_steps=steps, **paper)
    return _descend(problem, config.seconds, schedule=arm, max_steps=config.steps, **paper)
