"""What curves, several objectives, constraints and conditions add to the time of a step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.benchmarks import goal_players
from experiments.benchmarks.timed.steps import LEVY
from experiments.benchmarks.timed.stopwatch import MS, refuse_cpu_time, seconds, timed
from experiments.harness.report import Report, Table, two_digits
from experiments.harness.session import Run, Session
from experiments.harness.usage import UsageError
from experiments.tasks import goals
from experiments.tasks.goals import Task
from lazygp_jax import extras
from lazygp_jax.space.encoding import Space

_LEAST_STEPS = 24
_REFIT_SPAN = 9  # n / 9 steps take in a refit
_LEAST_SIZE = 10
_SMALL = 100  # trials
_STEPS_OF_A_SMALL_GP = 5
_EPOCHS = 50
_CURVE_HEIGHT = 5
_TIMED_SHARE = 0.2  # of a study with curves, at its end
_LIMIT = 3  # on ZDT's second objective


def _our_steps(task: Task, n: int) -> list[float]:
    """From n random trials on."""
    space = Space(task.space)
    study, names = goal_players.study_for(task, 0)
    for params in map(space.from_unit, np.random.default_rng(0).random((n - 1, len(space)))):
        study.add(params, dict(zip(names, task.evaluate(params), strict=True)))
    spent = []
    for _ in range(1 + max(_LEAST_STEPS, n // _REFIT_SPAN)):
        trial, asking = timed(study.ask)
        metrics = dict(zip(names, task.evaluate(trial.params), strict=True))
        spent.append(asking + seconds(study.tell, trial, metrics))
    return spent[1:]


def _our_step(task: Task, n: int) -> float:
    _our_steps(task, n)  # which compiles
    return float(np.mean(_our_steps(task, n)))


def _optuna_gp_step(task: Task, n: int) -> float:
    study = goal_players.optuna_study("optuna_gp", task, 0, n_startup_trials=n - 1)
    goal_players.optuna_trials(study, task, n)
    count = _STEPS_OF_A_SMALL_GP if n <= _SMALL else 1
    return seconds(goal_players.optuna_trials, study, task, count) / count


def _asks_and_reports(n: int, epochs: int | None) -> tuple[list[float], list[float]]:
    """The seconds of each, from trial n of one study on."""
    study = lgp.Study(LEVY.space, direction="minimize", seed=0, max_steps=epochs)
    asks: list[float] = []
    reports: list[float] = []
    for i in range(n + int(_TIMED_SHARE * n)):
        if i == n:
            asks.clear()
            reports.clear()
        trial, asking = timed(study.ask)
        asks.append(asking)
        final = LEVY(trial.params)
        for step in range(1, epochs or 0):
            stop, reporting = timed(study.report, trial, step, final + _CURVE_HEIGHT / step)
            reports.append(reporting)
            if stop:
                break
        else:
            study.tell(trial, final + _CURVE_HEIGHT / _EPOCHS)
    return asks, reports


def _curves(n: int) -> Run:
    for epochs in (_EPOCHS, None):  # which compiles
        _asks_and_reports(min(n, _SMALL), epochs)
    asks, reports = _asks_and_reports(n, _EPOCHS)
    plain, _ = _asks_and_reports(n, None)
    return {"ask": np.mean(asks), "report": np.mean(reports), "plain": np.mean(plain)}


def _limited(two: Task) -> Task:
    def evaluate(params: Mapping[str, Any]) -> list[float]:
        loss, cost = two.evaluate(params)
        return [loss, cost - _LIMIT]

    return two._replace(evaluate=evaluate, n_objectives=1, n_constraints=1)


def _row(label: str, ours: float, rival: str, theirs: float) -> list[Any]:
    return [label, MS * ours, rival, MS * theirs, two_digits(ours / theirs) + "×"]


def step_times(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    sizes = sorted(config.step_sizes)
    if sizes[0] < _LEAST_SIZE:
        raise UsageError(f"This takes step_sizes from {_LEAST_SIZE}.")
    data_dir = session.require_folder("hpo")
    extras.require("dev", "moocore", "optuna", "torch")
    two = goals.load("fronts", "zdt/1", data_dir)
    tasks = {"two objectives": two, "a learned constraint": _limited(two)}

    def beside_optuna(feature: str, n: int) -> Run:
        return {"ours": _our_step(tasks[feature], n), "theirs": _optuna_gp_step(tasks[feature], n)}

    def beside_flat(feature: str, n: int) -> Run:
        tree = goals.load("trees", "rbv2_super/12", data_dir)
        flat = Task(LEVY.space, lambda params: [LEVY(params)], len)
        return {"ours": _our_step(tree, n), "theirs": _our_step(flat, n)}

    tree = ["a tree of 38 parameters"]
    pairs = {
        "Optuna GP": session.map(beside_optuna, feature=tasks, n=sizes),
        "5 flat parameters": session.map(beside_flat, feature=tree, n=sizes[:1]),
    }
    rows = [
        _row(f"{run['feature']}, at {run['n']:,}", run["ours"], rival, run["theirs"])
        for rival, runs in pairs.items()
        for run in runs
    ]
    runs = session.map(_curves, n=sizes)
    for run in runs:
        label = f"an ask with curves, at {run['n']:,}"
        rows.append(_row(label, run["ask"], "one without", run["plain"]))
    label = f"a report, at {sizes[-1]:,}"
    rows.append(_row(label, runs[-1]["report"], "an ask without curves", runs[-1]["plain"]))
    header = ["a step with", "ms", "against", "ms", "ratio"]
    return Report({"features": Table.rounded("Means, compiling aside.", header, rows)})
