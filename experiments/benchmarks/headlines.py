"""Our own headline results. benchmarks/ does the work, and this keeps each run and reports it."""

from __future__ import annotations

import functools
import math
import multiprocessing
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks import curves, goals
from experiments.benchmarks.regret import geometric_mean
from experiments.benchmarks.timed import speed
from experiments.harness.report import Report, Table, panels
from experiments.harness.session import Run, Session
from experiments.harness.settings import UsageError, check_choice, check_choices
from experiments.tasks import curves as curve_tasks
from experiments.tasks import goals as goal_tasks
from lazygp_jax import extras

Regrets = Callable[..., np.ndarray]  # of a tuner, a task, seeds and the tuner's options
_LARGEST = {"optuna_tpe": math.inf, "optuna_gp": 1000}  # beyond that, a step takes minutes


def _hpo_tables(data_dir: Path | None) -> SimpleNamespace:
    if data_dir is None or not (data_dir / "hpo").is_dir():
        raise UsageError("This needs the folder hpo/ under --data_dir; see docs/benchmarks.md.")
    return SimpleNamespace(description="the tables and surrogates in hpo/")


def _tasks(config: ConfigDict, groups: Mapping[str, Sequence[str]]) -> list[str]:
    """`config.tasks` names single tasks, or whole groups of them."""
    check_choices("task", config.tasks, [*groups, *(n for names in groups.values() for n in names)])
    return list(dict.fromkeys(n for name in config.tasks for n in groups.get(name, [name])))


def _measure(
    config: ConfigDict, session: Session, tasks: list[str], peers: Iterable[str], regrets: Regrets
) -> dict[str, np.ndarray]:
    """By tuner: [task, seed, checkpoint]. The peers' runs are stored in benchmarks/peer_results."""
    check_choices("peer", config.peers, list(peers))
    check_choice("strategy", config.strategy, ("gp", "random"))
    extras.require("dev", "moocore", "onnxruntime", "optuna")
    session.load(_hpo_tables)
    runs = session.map(
        lambda task, seed: {"regret": regrets("lazygp", task, [seed], strategy=config.strategy)[0]},
        task=tasks,
        seed=range(config.seeds),
    )
    ours = np.reshape([run["regret"] for run in runs], (len(tasks), config.seeds, -1))
    theirs = {who: np.array([regrets(who, task, []) for task in tasks]) for who in config.peers}
    return {"lazygp": ours} | theirs


def _table(config: ConfigDict, text: str, unit: str) -> Table:
    caption = f"Regret after so many {unit}: the geometric mean over tasks and seeds. "
    caption += f'Ours has strategy="{config.strategy}", seeds: {config.seeds}.'
    return Table.from_markdown(caption, text)


def learning_curves(config: ConfigDict, session: Session) -> Report:
    regrets = functools.partial(curves.regrets, workers=1, data_dir=session.data_dir)
    tasks = _tasks(config, curve_tasks.TASKS)
    results = _measure(config, session, tasks, curves.PEERS, regrets)
    curves.plot(results, session.folder / "regret.png")
    table = _table(config, curves.table(tasks, results), "full runs' worth of epochs")
    return Report({"regret": table}, notes=["![regret](regret.png)"])


def goal(config: ConfigDict, session: Session) -> Report:
    """Fronts, limits or trees, as the config is named."""
    name = session.name
    regrets = functools.partial(goals.regrets, name, data_dir=session.data_dir)
    tasks = _tasks(config, {group: goals.names(name, group) for group in goal_tasks.TASKS[name]})
    results = _measure(config, session, tasks, goals.PEERS[name], regrets)
    figure, (axes,) = panels()
    for who, found in results.items():
        axes.semilogx(geometric_mean(found[..., -1], axis=1), tasks, "o", label=goals.LABELS[who])
    axes.set(xlabel=f"regret after {goals.CHECKPOINTS[-1]} trials (less is better)")
    axes.legend(fontsize=8)
    table = _table(config, goals.table(tasks, results), "trials")
    return Report({"regret": table}, {"regret": figure})


def _step(tuner: str, n: int) -> Run:
    """In a fresh process, whose peak memory is the tuner's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(speed.time_steps, tuner, n).result()._asdict()


def scale(config: ConfigDict, session: Session) -> Report:
    check_choices("peer", config.peers, _LARGEST)
    if min(config.step_sizes) < 10 or session.cpu_time:
        raise UsageError("scale takes step_sizes from 10, and no --cpu_time: use an idle machine.")
    extras.require("dev", "optuna", *["torch"] * ("optuna_gp" in config.peers))
    steps = {}
    for n in sorted(config.step_sizes):
        wanted = dict.fromkeys(("lazygp", "optuna_tpe", *config.peers))
        tuners = [tuner for tuner in wanted if n <= _LARGEST.get(tuner, n)]
        for run in session.map(_step, tuner=tuners, n=[n]):
            steps[run["tuner"], n] = speed.Steps(*(run[field] for field in speed.Steps._fields))
    speed.plot(steps, session.folder / "scale.png")
    table = Table.from_markdown("One ask and one tell on Levy-5.", speed.table(steps))
    return Report({"scale": table}, notes=["![scale](scale.png)"])
