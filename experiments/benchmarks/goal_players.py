"""One study on a task with several objectives, constraints or conditions, by each kind of tuner."""

from __future__ import annotations

import logging
import math
import tempfile
from pathlib import Path
from typing import Any

import lazygp_jax as lgp
from experiments.harness import tuners
from experiments.harness.tuners import Entry, Setup
from experiments.tasks.goals import Outputs, Task


def study_for(task: Task, seed: int, **settings: Any) -> tuple[lgp.Study, list[str]]:
    """A study, and the names of its metrics."""
    objectives = [f"loss{i}" for i in range(task.n_objectives)]
    margins = [f"margin{i}" for i in range(task.n_constraints)]
    goal = {
        "direction": dict.fromkeys(objectives, "minimize"),
        "constraints": [f"{margin} <= 0" for margin in margins],
    }
    return tuners.new_study(task.space, **goal | {"seed": seed} | settings), objectives + margins


def _by_study(who: Entry, task: Task, seed: int, n_trials: int) -> list[Outputs]:
    study, names = study_for(task, seed, **who.settings)
    found = []
    for _ in range(n_trials):
        trial = study.ask()
        found.append(task.evaluate(trial.params))
        study.tell(trial, dict(zip(names, found[-1], strict=True)))
    return found


def _by_guest(who: Entry, task: Task, seed: int, n_trials: int) -> list[Outputs]:
    tuner = who.start(Setup(task.space, seed, None, task.n_objectives, task.n_constraints))
    found = []
    for _ in range(n_trials):
        handle, params = tuner.ask()
        outputs = task.evaluate(params)
        found.append(outputs)
        tuner.tell(handle, list(outputs) if len(outputs) > 1 else outputs[0])
    return found


def _suggested(trial: Any, name: str, kind: Any) -> Any:
    if isinstance(kind, lgp.Categorical):
        return trial.suggest_categorical(name, kind.choices)
    if isinstance(kind, lgp.Ordinal):
        return kind.level(trial.suggest_int(name, 0, kind.count - 1))
    suggest = trial.suggest_int if isinstance(kind, lgp.Int) else trial.suggest_float
    return suggest(name, kind.low, kind.high, log=kind.log)


def optuna_study(name: str, task: Task, seed: int, **options: Any) -> Any:
    import optuna

    if task.n_constraints and name != "random":
        options["constraints_func"] = lambda trial: trial.user_attrs["margins"]
    sampler = tuners.optuna_sampler(name, seed, **options)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    return optuna.create_study(sampler=sampler, directions=["minimize"] * task.n_objectives)


def optuna_trials(study: Any, task: Task, n_trials: int) -> list[Outputs]:
    found = []

    def objective(trial: Any) -> Outputs:
        params: dict[str, Any] = {}
        for name, kind in task.space.items():  # parents come first
            if all(params.get(parent) in values for parent, values in (kind.when or {}).items()):
                params[name] = _suggested(trial, name, kind)
        outputs = task.evaluate(params)
        found.append(outputs)
        trial.set_user_attr("margins", outputs[task.n_objectives :])
        return outputs[: task.n_objectives]

    study.optimize(objective, n_trials)
    return found


def _by_smac(task: Task, seed: int, n_trials: int) -> list[Outputs]:
    import ConfigSpace as cs
    import smac

    space = cs.ConfigurationSpace(seed=seed)
    for name, kind in task.space.items():
        if isinstance(kind, lgp.Categorical):
            space.add(cs.Categorical(name, kind.choices))
        else:
            number = cs.Integer if isinstance(kind, lgp.Int) else cs.Float
            space.add(number(name, (kind.low, kind.high), log=kind.log))
        if kind.when:
            parts = [cs.InCondition(space[name], space[p], v) for p, v in kind.when.items()]
            space.add(cs.AndConjunction(*parts) if len(parts) > 1 else parts[0])
    found = []

    def objective(config: Any, seed: int = 0) -> float:
        found.append(task.evaluate(dict(config)))
        loss = found[-1][0]
        return loss if math.isfinite(loss) else math.inf

    with tempfile.TemporaryDirectory() as folder:
        scenario = smac.Scenario(
            space, deterministic=True, n_trials=n_trials, seed=seed, output_directory=Path(folder)
        )
        facade = smac.HyperparameterOptimizationFacade
        facade(scenario, objective, logging_level=logging.CRITICAL).optimize()
    return found


def outputs(who: Entry, task: Task, seed: int, n_trials: int) -> list[Outputs]:
    """Those of every trial."""
    if who.name == "smac":
        return _by_smac(task, seed, n_trials)
    if who.is_study:
        return _by_study(who, task, seed, n_trials)
    if who.role == "guest":
        return _by_guest(who, task, seed, n_trials)
    return optuna_trials(optuna_study(who.name, task, seed, **who.settings), task, n_trials)
