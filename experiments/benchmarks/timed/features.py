"""What curves, several objectives, constraints and conditions add to the time of a step."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lazygp_jax as lgp
from experiments.benchmarks import goal_tuners
from experiments.benchmarks.timed.speed import LEVY
from experiments.harness.tables import figure, markdown
from experiments.harness.timing import seconds, timed
from experiments.tasks import goals as goal_tasks
from experiments.tasks.goals import Task
from lazygp_jax.space.encoding import Space

_STEPS, _EPOCHS = 24, 50


def _our_step(task: Task, n: int) -> float:
    """The mean from n random trials on. The first pass compiles."""
    space = Space(task.space)
    for _ in range(2):
        (study, names), spent = goal_tuners.study_for(task, 0), []
        for params in map(space.from_unit, np.random.default_rng(0).random((n - 1, len(space)))):
            study.add(params, dict(zip(names, task.evaluate(params), strict=True)))
        for _ in range(1 + max(_STEPS, n // 9)):
            trial, asking = timed(study.ask)
            metrics = dict(zip(names, task.evaluate(trial.params), strict=True))
            spent.append(asking + seconds(study.tell, trial, metrics))
    return float(np.mean(spent[1:]))


def _optuna_gp_step(task: Task, n: int) -> float:
    study = goal_tuners.optuna_study("optuna_gp", task, 0, n_startup_trials=n - 1)
    goal_tuners.optuna_trials(study, task, n)
    count = 5 if n <= 100 else 1
    return seconds(goal_tuners.optuna_trials, study, task, count) / count


def _with_curves(n: int, **options: Any) -> tuple[float, float]:
    """The mean seconds of an ask and of a report, over trials n to 1.2n of one study."""
    study = lgp.Study(LEVY.space, direction="minimize", seed=0, **options)
    asks: list[float] = []
    reports: list[float] = []
    for i in range(n + n // 5):
        if i == n:
            asks, reports = [], []
        trial, asking = timed(study.ask)
        asks.append(asking)
        final = LEVY(trial.params)
        for step in range(1, _EPOCHS if "max_steps" in options else 0):
            stop, reporting = timed(study.report, trial, step, final + 5 / step)
            reports.append(reporting)
            if stop:
                break
        else:
            study.tell(trial, final + 5 / _EPOCHS)
    return float(np.mean(asks)), float(np.mean(reports or [np.nan]))


def _comparisons(data_dir: Path | None) -> Iterator[list[Any]]:
    two = goal_tasks.load("fronts", "zdt/1", data_dir)
    limited = Task(two.space, lambda p: np.subtract(two.evaluate(p), [0, 3]).tolist(), len, 1, 1)
    tasks = {"two objectives": two, "a learned constraint": limited}
    for (label, task), n in itertools.product(tasks.items(), (100, 1000)):
        yield [f"{label}, at {n:,}", "Optuna GP", _our_step(task, n), _optuna_gp_step(task, n)]
    tree = _our_step(goal_tasks.load("trees", "rbv2_super/12", data_dir), 100)
    flat = _our_step(Task(LEVY.space, lambda params: [LEVY(params)], len), 100)
    yield ["a tree of 38 parameters, at 100", "5 flat parameters", tree, flat]
    for n in (100, 100, 1000):  # the first pass compiles
        (ask, report), (plain, _) = _with_curves(n, max_steps=_EPOCHS), _with_curves(n)
        yield [f"an ask with curves, at {n:,}", "one without", ask, plain]
    yield ["a report, at 1,000", "an ask without curves", report, plain]


def run(data_dir: Path | None) -> str:
    found = {label: rest for label, *rest in _comparisons(data_dir)}
    rows = [
        [label, 1e3 * ours, rival, 1e3 * theirs, figure(ours / theirs) + "×"]
        for label, (rival, ours, theirs) in found.items()
    ]
    return markdown(["a step with", "ms", "against", "ms", "ratio"], rows)
