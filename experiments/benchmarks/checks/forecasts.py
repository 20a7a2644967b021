"""How often the intervals of `study.forecast` hold a live run's final value."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks import compute, stepping
from experiments.harness import comparison, tuners
from experiments.harness.report import Report, Table, select
from experiments.harness.scores import task_seed
from experiments.harness.session import Run, Session
from experiments.tasks.stepwise import Task


def _held(task: Task, seed: int, n_trials: int) -> Iterator[float]:
    """For each run, the share of its forecasts that held its final value.

    A stopped run is finished all the same, unknown to the study.
    """
    player = stepping.StudyPlayer(tuners.DEFAULT, task, seed)
    train = task.trainer(seed)
    for _ in range(n_trials):
        trial, params = player.ask()
        *steps, last = train(params)
        forecasts = []
        for step in steps:
            is_over = player.report(trial, step)
            forecast = player.study.forecast(trial)
            if forecast:
                forecasts.append(forecast)
            if is_over:
                break
        else:
            player.finish(trial, last)
        if forecasts and math.isfinite(last.value):
            yield float(np.mean([each.lower <= last.value <= each.upper for each in forecasts]))


def coverage(config: ConfigDict, session: Session) -> Report:
    tasks = compute.live_tasks(config, session)

    def run(task: str, seed: int) -> Run:
        return {"held": list(_held(tasks[task], task_seed(task, seed), config.n_trials))}

    runs = session.map(run, task=tasks, seed=comparison.seeds(config))
    rows = []
    for name in tasks:
        held = [share for run in select(runs, task=name) for share in run["held"]]
        rows.append([name, len(held), f"{np.mean(held):.0%}" if held else "no forecasts"])
    header = ["job", "runs", "within the 95% interval"]
    return Report({"coverage": Table(f"Forecasts that held. Seeds: {config.seeds}.", header, rows)})
