"""Tuners for the tasks of `goal_tasks`. Each runs a task, and returns every trial's outputs."""

from __future__ import annotations

import math
import tempfile
from pathlib import Path
from typing import Any

import lazygp_jax as lgp
from experiments.harness import tuners
from experiments.tasks.goals import Outputs, Task


def study_for(task: Task, seed: int, **options: Any) -> tuple[lgp.Study, list[str]]:
    """A study, and the names of its metrics."""
    objectives = [f"loss{i}" for i in range(task.n_objectives)]
    margins = [f"margin{i}" for i in range(task.n_constraints)]
    direction, limits = dict.fromkeys(objectives, "minimize"), [f"{m} <= 0" for m in margins]
    study = lgp.Study(task.space, direction=direction, constraints=limits, seed=seed, **options)
    return study, objectives + margins


def _ours(task: Task, seed: int, n_trials: int, **options: Any) -> list[Outputs]:
    (study, names), found = study_for(task, seed, **options), []
    for _ in range(n_trials):
        trial = study.ask()
        found.append(task.evaluate(trial.params))
        study.tell(trial, dict(zip(names, found[-1], strict=True)))
    return found


def _suggested(trial: Any, name: str, kind: Any) -> Any:
    if isinstance(kind, lgp.Categorical):
        return trial.suggest_categorical(name, kind.choices)
    if isinstance(kind, lgp.Ordinal):
        return kind.level(trial.suggest_int(name, 0, kind.count - 1))
    suggest = trial.suggest_int if isinstance(kind, lgp.Int) else trial.suggest_float
    return suggest(name, kind.low, kind.high, log=kind.log)


def optuna_study(who: str, task: Task, seed: int, **options: Any) -> Any:
    import optuna

    if task.n_constraints and who != "random":
        options["constraints_func"] = lambda trial: trial.user_attrs["margins"]
    if who == "lazygp_sampler":
        from lazygp_jax.integrations.optuna import LazyGPSampler

        sampler = LazyGPSampler(seed=seed, **options)
    else:
        sampler = tuners.peer_sampler(who, seed, **options)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    return optuna.create_study(sampler=sampler, directions=["minimize"] * task.n_objectives)


def optuna_trials(study: Any, task: Task, n_trials: int) -> list[Outputs]:
    found = []

    def objective(trial: Any) -> Outputs:
        params: dict[str, Any] = {}
        for name, kind in task.space.items():  # parents come first
            if all(params.get(parent) in values for parent, values in (kind.when or {}).items()):
                params[name] = _suggested(trial, name, kind)
        found.append(outputs := task.evaluate(params))
        trial.set_user_attr("margins", outputs[task.n_objectives :])
        return outputs[: task.n_objectives]

    study.optimize(objective, n_trials)
    return found


def _smac(task: Task, seed: int, n_trials: int) -> list[Outputs]:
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
        return found[-1][0] if math.isfinite(found[-1][0]) else math.inf

    with tempfile.TemporaryDirectory() as folder:
        scenario = smac.Scenario(
            space, deterministic=True, n_trials=n_trials, seed=seed, output_directory=Path(folder)
        )
        smac.HyperparameterOptimizationFacade(scenario, objective, logging_level=50).optimize()
    return found


def run(who: str, task: Task, seed: int, n_trials: int, **options: Any) -> list[Outputs]:
    if who in ("lazygp", "smac"):
        return (_ours if who == "lazygp" else _smac)(task, seed, n_trials, **options)
    return optuna_trials(optuna_study(who, task, seed, **options), task, n_trials)
