"""A Trainable's training steps a second, beside the ways in which people run the same job."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.benchmarks.timed.stopwatch import MS, refuse_cpu_time, timed
from experiments.harness import tuners
from experiments.harness.report import Report, Table
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Params, Setup
from experiments.harness.usage import UsageError
from lazygp_jax import extras
from lazygp_jax.objectives.digits import SPACE, Digits
from lazygp_jax.space.encoding import Space

_RECOMPILED_RUNS = 4
_FREE_SPACE = dict.fromkeys("abcde", lgp.Float(0, 1))


class _Way(NamedTuple):
    train: Callable[[int], int]  # about so many runs' worth; it says how many epochs it did
    rehearsal: int  # runs' worth that are not timed, since they compile
    is_ours: bool = False


def _by_hand(job: Digits, epochs: int, width: int) -> Callable[[int], int]:
    init = jax.jit(jax.vmap(job.init))
    step = jax.jit(jax.vmap(job.step))

    def train(runs: int) -> int:
        rng = np.random.default_rng(0)
        batches = runs // width
        for batch in range(batches):
            drawn = [*map(Space(SPACE).from_unit, rng.random((width, len(SPACE))))]
            params = {name: np.array([p[name] for p in drawn], np.float32) for name in SPACE}
            state = init(jax.random.split(jax.random.key(batch), width), params)
            for _ in range(epochs):
                state, values = step(state, params)
                np.asarray(values)
        return batches * width * epochs

    return train


def _ours(job: lgp.Trainable, epochs: int, width: int, runs: int, **settings: Any) -> int:
    study = lgp.Study(SPACE, direction="maximize", max_steps=epochs, seed=0, **settings)
    study.optimize(job, total_steps=runs * epochs, n_parallel=width, progress=False)
    return study.steps_used


def _by_optuna(bind: Callable[[Params], Sequence[Callable]], epochs: int, runs: int) -> int:
    """`bind` gives the job's init and step for some params."""
    tuner = tuners.TPE.start(Setup(SPACE, seed=0))
    for seed in range(runs):
        handle, params = tuner.ask()
        init, step = bind(params)
        state = init(jax.random.key(seed))
        for _ in range(epochs):
            state, value = step(state)
            accuracy = float(value)
        tuner.tell(handle, -accuracy)
    return runs * epochs


def _ways(epochs: int, width: int, least_budget: int) -> dict[str, _Way]:
    job = Digits(epochs)
    compiled = jax.jit(job.init), jax.jit(job.step)
    ours = functools.partial(_ours, lgp.Trainable(job.init, job.step), epochs, width)

    def once(params: Params) -> list[Callable]:
        return [functools.partial(each, params=params) for each in compiled]

    def anew(params: Params) -> list[Callable]:
        return [jax.jit(functools.partial(each, params=params)) for each in (job.init, job.step)]

    return {
        "a hand-written `vmap` loop, with no tuner": _Way(_by_hand(job, epochs, width), width),
        "ours": _Way(ours, least_budget, is_ours=True),
        "ours, resumable": _Way(functools.partial(ours, resumable=True), width, is_ours=True),
        "Optuna's TPE, with the job compiled once by hand": _Way(
            functools.partial(_by_optuna, once, epochs), width
        ),
        "Optuna's TPE, with `jit` in the objective": _Way(
            lambda runs: _by_optuna(anew, epochs, min(runs, _RECOMPILED_RUNS)), 0
        ),
    }


def _free_loss(params: Params, step: Any) -> Any:
    return sum((params[name] - 0.3) ** 2 for name in _FREE_SPACE) + 1 / step


_FREE_JOB = lgp.Trainable(
    lambda key, params: 0.0, lambda step, params: (step + 1, _free_loss(params, step + 1))
)


def _ours_for_free(config: ConfigDict, seed: int, **settings: Any) -> int:
    settings |= {"direction": "minimize", "max_steps": config.epochs, "seed": seed}
    study = lgp.Study(_FREE_SPACE, **settings)
    study.optimize(_FREE_JOB, config.free_trials, n_parallel=config.free_width, progress=False)
    return study.steps_used


def _optuna_for_free(config: ConfigDict, seed: int) -> int:
    import optuna

    steps = 0

    def objective(trial: optuna.Trial) -> float:
        nonlocal steps
        params = {name: trial.suggest_float(name, 0, 1) for name in _FREE_SPACE}
        for step in range(1, config.epochs + 1):
            steps += 1
            loss = _free_loss(params, step)
            trial.report(loss, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.RandomSampler(seed)
    study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.SuccessiveHalvingPruner())
    study.optimize(objective, config.free_trials)
    return steps


def _where_training_is_free(config: ConfigDict, session: Session) -> Table:
    ways: dict[str, Callable[[ConfigDict, int], int]] = {
        "ours": _ours_for_free,
        "ours, with random search and halving": functools.partial(
            _ours_for_free, strategy="random", stopping="halving"
        ),
        "Optuna, with random search and halving": _optuna_for_free,
    }

    @functools.cache
    def rehearse(way: str) -> None:
        ways[way](config, config.free_seeds)

    def run(free: str, seed: int) -> Run:
        rehearse(free)
        steps, elapsed = timed(ways[free], config, seed)
        return {"ms": MS * elapsed / steps, "steps": steps, "seconds": elapsed}

    rows = []
    for way in ways:
        runs = session.map(run, free=[way], seed=range(config.free_seeds))
        medians = (np.median([each[key] for each in runs]) for key in ("ms", "steps", "seconds"))
        rows.append([way, *map(float, medians)])
    header = ["", "ms for a run's step", "steps", "seconds"]
    return Table.rounded("The tuner's own time, where training is free.", header, rows)


def rates(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    budgets = sorted(config.budgets)
    if budgets[0] < config.width:
        raise UsageError(f"Each of --config.budgets must be at least the width, {config.width}.")
    extras.require("dev", "optuna")
    ways = _ways(config.epochs, config.width, budgets[0])

    @functools.cache
    def rehearse(way: str) -> None:
        ways[way].train(ways[way].rehearsal)

    def run(way: str, budget: int) -> Run:
        if ways[way].is_ours:
            rehearse("ours")
        rehearse(way)
        epochs, elapsed = timed(ways[way].train, budget)
        return {"rate": epochs / elapsed}

    rows = []
    for name, way in ways.items():
        runs = session.map(run, way=[name], budget=budgets if way.is_ours else budgets[:1])
        found = {each["budget"]: each["rate"] for each in runs}
        rows.append([name, *(found.get(budget, "") for budget in budgets)])
    header = ["epochs a second", *(f"over {budget} runs' worth" for budget in budgets)]
    table = Table.rounded("Each tuner's own work counts.", header, rows)
    return Report({"population": table, "free": _where_training_is_free(config, session)})
