"""Regret with a right or a wrong prior, as a ratio to that without."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks import regret
from experiments.benchmarks.checks import studies
from experiments.harness import comparison
from experiments.harness.report import Report, Table, select
from experiments.harness.scores import geometric_mean
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Params
from experiments.harness.usage import check_choices
from experiments.tasks import problems
from lazygp_jax.objectives.functions import FUNCTIONS
from lazygp_jax.space.encoding import Space

_OPTIMA: dict[str, list[float]] = {
    "branin": [math.pi, 2.275],
    "levy5": [1] * 5,
    "hartmann6": [0.2017, 0.15, 0.4769, 0.2753, 0.3117, 0.6573],
    "rosenbrock4": [1] * 4,
    "ackley10": [0] * 10,
}
_DECAYS = ("slow", "exponential")
_SETTINGS = 5  # in a prior
_SCATTER = 0.1  # of each range
_DRAWS_FOR_THE_WORST = 100


def _prior(name: str, kind: str, seed: int) -> list[Params]:
    """Settings scattered about the optimum, or about the worst of some random points."""
    box = FUNCTIONS[name]
    space = Space(box.space)
    rng = np.random.default_rng([seed, 3])
    worst = max(map(space.from_unit, rng.random((_DRAWS_FOR_THE_WORST, len(space)))), key=box)
    optimum = dict(zip(space, _OPTIMA[name], strict=True))
    centre = space.encode([optimum if kind == "right" else worst])
    return [space.decode(x) for x in centre + rng.normal(0, _SCATTER, (_SETTINGS, len(space)))]


def ratios(config: ConfigDict, session: Session) -> Report:
    check_choices("function", config.functions, _OPTIMA)
    judged_at = {"right": config.right_trials, "wrong": config.wrong_trials}

    def run(function: str, prior: str, decay: str, seed: int) -> Run:
        problem = problems.load(function)
        n_trials = judged_at.get(prior, max(judged_at.values()))
        settings: dict[str, Any] = {}
        if prior != "none":
            settings = {"prior": _prior(function, prior, seed), "prior_decay": decay}
        found = studies.values(problem.space, problem.regret, n_trials, seed, **settings)
        return {"regret": np.minimum.accumulate(found).clip(regret.floor(function))}

    axes = {"function": config.functions, "seed": comparison.seeds(config)}
    runs = session.map(run, **axes, prior=["none"], decay=["none"])
    runs += session.map(run, **axes, prior=judged_at, decay=_DECAYS)

    def score(n: int, **key: str) -> float:
        return geometric_mean([each["regret"][n - 1] for each in select(runs, **key)])

    columns = [(prior, n, decay) for prior, n in judged_at.items() for decay in _DECAYS]
    cells = {
        name: [
            score(n, function=name, prior=prior, decay=decay)
            / score(n, function=name, prior="none")
            for prior, n, decay in columns
        ]
        for name in config.functions
    }
    cells["**geometric mean**"] = geometric_mean(list(cells.values()), axis=0)
    header = ["problem", *(f"{prior} at {n}, {decay}" for prior, n, decay in columns)]
    rows = [[name, *row] for name, row in cells.items()]
    caption = f"Regret with a prior, as a ratio to that without. Seeds: {config.seeds}."
    return Report({"priors": Table.rounded(caption, header, rows)})
