"""Smaller experiments on trial quality: traps, failing regions, batches, gradients and priors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import lazygp_jax as lgp
from experiments.benchmarks import regret
from experiments.harness.tables import markdown
from experiments.tasks import problems
from lazygp_jax.objectives.functions import FUNCTIONS, BoxFunction
from lazygp_jax.space.encoding import Params, Space

Objective = Callable[[Params], Any]


def _values(
    space: Mapping[str, Any],
    objective: Objective,
    n: int,
    seed: int,
    goal: float = -math.inf,
    **settings: Any,
) -> np.ndarray:
    """Each trial's value, NaN if it failed. The study ends early at `goal`."""
    study = lgp.Study(space, direction="minimize", seed=seed, **settings)
    callbacks = [lambda _, trial: trial.value is not None and trial.value <= goal]
    study.optimize(objective, n, callbacks=callbacks, progress=False)
    return np.array([trial.value for trial in study.trials], float)


def _trials_to(goal: float, values: np.ndarray) -> float:
    return len(values) if values[-1] <= goal else math.inf


def traps(seeds: Sequence[int], settings: Mapping[str, Any]) -> str:
    levy = FUNCTIONS["levy5"]
    needed = [_trials_to(0.01, _values(levy.space, levy, 611, s, 0.01, **settings)) for s in seeds]
    reached = sum(n <= 611 for n in needed)
    return f"Levy-5 reached 0.01 by trial 611 in {reached} of {len(seeds)} seeds: {sorted(needed)}"


def failures(seeds: Sequence[int], settings: Mapping[str, Any]) -> str:
    halves: dict[str, tuple[str, Callable[[Params], bool]]] = {
        "Branin, x0 > 2.5": ("branin", lambda p: p["x0"] > 2.5),
        "Hartmann-6, coordinates sum past 3": ("hartmann6", lambda p: sum(p.values()) > 3),
        "Levy-5, x0 < 0": ("levy5", lambda p: p["x0"] < 0),
        "Levy-5, x0 > 0 (the optimum fails)": ("levy5", lambda p: p["x0"] > 0),
    }
    rows = []
    for label, (name, fails) in halves.items():
        box = FUNCTIONS[name]

        def objective(params: Params, box: BoxFunction = box, fails: Any = fails) -> float:
            return math.nan if fails(params) else box(params)

        shares = [
            np.isnan(_values(box.space, objective, 60, s, **settings)[30:]).mean() for s in seeds
        ]
        rows.append([label, f"{np.mean(shares):.0%}", f"{max(shares):.0%}"])
    return markdown(["the half that fails", "trials 31 to 60 that fail", "in the worst seed"], rows)


def outages(seeds: Sequence[int], settings: Mapping[str, Any]) -> str:
    """The best value of a bowl, when a stretch of the trials fails whatever their params."""
    space, rows = dict.fromkeys("xy", lgp.Float(-2, 2)), []
    stretches = {"none": range(0), "trials 6 to 25": range(5, 25), "trials 1 to 5": range(5)}
    for label, failing in stretches.items():
        found = []
        for seed in seeds:
            study = lgp.Study(space, direction="minimize", seed=seed, **settings)
            for i in range(30 + len(failing)):
                p = (trial := study.ask()).params
                loss = (p["x"] - 0.7) ** 2 + (p["y"] + 0.4) ** 2
                study.tell(trial, math.nan if i in failing else loss)
            found.append(study.best.value or 0.0)
        rows.append([label, f"{np.median(found):.0e}"])
    return markdown(["failing", "median best value after 30 trials that work"], rows)


def pure(seeds: Sequence[int], n: int = 50) -> str:
    """The regret of `bo` alone, as a ratio to that of a `Study`."""
    import jax

    from lazygp_jax import bo

    rows = []
    for name in ("branin", "rosenbrock4"):
        box, alone = FUNCTIONS[name], []
        with jax.enable_x64(True):
            for seed in seeds:
                first, *keys = jax.random.split(jax.random.key(seed), n + 1)
                state = bo.init(first, *np.array(box.bounds, float).T, capacity=n)
                for key in keys:
                    x = bo.ask(key, state)
                    state = bo.tell(state, x, box.function(x))
                alone.append(float(bo.best(state)[1]))
        within = [_values(box.space, box, n, seed).min() for seed in seeds]
        regrets = (np.array([alone, within]) - box.minimum).clip(regret.floor(name, None))
        ours, study = regret.geometric_mean(regrets, axis=1)
        rows.append([name, ours, study, ours / study])
    return markdown([f"regret after {n}", "`bo`", "`Study`", "ratio"], rows)


def _with_gradient(box: BoxFunction) -> Objective:
    import jax

    gradient = jax.jit(jax.grad(box.function))

    def objective(params: Params) -> Any:
        with jax.enable_x64(True):
            slopes = np.asarray(gradient(box.point(params)))
        return box(params), dict(zip(box.space, slopes, strict=True))

    return objective


def _kernel_ridge(data_dir: Path | None) -> Objective:
    """RBF kernel ridge on 300 training and 300 held-out rows of the Parkinson data."""
    import jax

    from lazygp_jax.objectives import bilevel, data

    table = data.parkinsons(data_dir)
    x, y = (table.x - table.x.mean(0)) / table.x.std(0), (table.y - table.y.mean()) / table.y.std()
    train, held_out = np.random.default_rng(0).permutation(len(y))[:600].reshape(2, -1)
    with jax.enable_x64(True):
        problem = bilevel.kernel_ridge((x[train], y[train]), (x[held_out], y[held_out]))
    return lgp.bilevel.study_objective(problem, tolerance=1e-8)


def gradients(seeds: Sequence[int], data_dir: Path | None) -> str:
    """Trials to reach the median over seeds of the best value that 50 without gradients give."""
    boxes = {name: FUNCTIONS[name] for name in ("hartmann6", "rosenbrock4")}
    cases = {name: (box.space, _with_gradient(box)) for name, box in boxes.items()}
    ridge_space = dict.fromkeys(("log_gamma", "log_penalty"), lgp.Float(-12, 12))
    cases["kernel ridge"] = ridge_space, _kernel_ridge(data_dir)
    rows = []
    for name, case in cases.items():
        without = [np.nanmin(_values(*case, 50, seed, gradients="ignore")) for seed in seeds]
        goal = float(np.median(without))
        rows.append([name, f"{goal:.8g}"])
        for surrogate in ("exact", "multikernel"):
            needed = [
                _trials_to(goal, _values(*case, 50, s, goal, gradients=surrogate)) for s in seeds
            ]
            median = np.median(needed)
            rows[-1].append(f"{median:g}" if median <= 50 else "over 50")
    return markdown(["problem", "value after 50 without", "exact", "multikernel"], rows)


_OPTIMA: dict[str, list[float]] = {
    "branin": [math.pi, 2.275],
    "levy5": [1] * 5,
    "hartmann6": [0.2017, 0.15, 0.4769, 0.2753, 0.3117, 0.6573],
    "rosenbrock4": [1] * 4,
    "ackley10": [0] * 10,
}


def _prior(name: str, right: bool, seed: int) -> list[Params]:
    """Five settings scattered by a tenth of each range, about the optimum or the worst of 100."""
    box, rng = FUNCTIONS[name], np.random.default_rng([seed, 3])
    space = Space(box.space)
    worst = max(map(space.from_unit, rng.random((100, len(space)))), key=box)
    centre = space.encode([dict(zip(space, _OPTIMA[name], strict=True)) if right else worst])
    return [space.decode(x) for x in centre + rng.normal(0, 0.1, (5, len(space)))]


def priors(seeds: Sequence[int]) -> str:
    """Regret with a prior, as a ratio to that without, scored as in the regret benchmark."""

    def score(name: str, n: int, right: bool | None, **settings: Any) -> np.ndarray:
        problem, found = problems.load(name), []
        for seed in seeds:
            prior = None if right is None else _prior(name, right, seed)
            values = _values(problem.space, problem.regret, n, seed, prior=prior, **settings)
            found.append(np.minimum.accumulate(values).clip(regret.floor(name, None)))
        return regret.geometric_mean(found, axis=0)

    columns = [
        (right, n, decay)
        for right, n in ((True, 15), (False, 100))
        for decay in ("slow", "exponential")
    ]
    ratios = {}
    for name in _OPTIMA:
        plain = score(name, 100, None)
        ratios[name] = [
            score(name, n, right, prior_decay=decay)[-1] / plain[n - 1]
            for right, n, decay in columns
        ]
    ratios["**geometric mean**"] = regret.geometric_mean(list(ratios.values()), axis=0)
    header = [f"{'right' if right else 'wrong'} at {n}, {decay}" for right, n, decay in columns]
    return markdown(["problem", *header], [[name, *row] for name, row in ratios.items()])


def batches(seeds: Sequence[int]) -> str:
    """Regret after 8 rounds of ask(8): the paper's batch as a ratio to the liar's."""

    def final_regret(name: str, seed: int, batch: str) -> float:
        problem = problems.load(name)
        study = lgp.Study(problem.space, direction="minimize", seed=seed, batch=batch)
        for _ in range(8):
            for trial in study.ask(8):
                study.tell(trial, problem.regret(trial.params))
        return max(study.best.value or 0.0, regret.floor(name, None))

    ratios = {
        name: regret.geometric_mean(
            [final_regret(name, s, "peaks") / final_regret(name, s, "liar") for s in seeds]
        )
        for name in FUNCTIONS
    }
    ratios["**geometric mean**"] = regret.geometric_mean(list(ratios.values()))
    return markdown(["problem", "peaks / liar"], list(ratios.items()))
