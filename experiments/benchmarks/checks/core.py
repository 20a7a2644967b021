"""The regret of `bo` alone, beside that of a `Study`."""

from __future__ import annotations

import jax
import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks import regret
from experiments.benchmarks.checks import studies
from experiments.harness import comparison
from experiments.harness.report import Report, Table, select
from experiments.harness.scores import geometric_mean
from experiments.harness.session import Run, Session
from experiments.harness.usage import check_choices
from lazygp_jax import bo
from lazygp_jax.objectives.functions import FUNCTIONS, BoxFunction


@jax.enable_x64(True)
def _best_alone(box: BoxFunction, n_trials: int, seed: int) -> float:
    first, *keys = jax.random.split(jax.random.key(seed), n_trials + 1)
    state = bo.init(first, *np.array(box.bounds, float).T, capacity=n_trials)
    for key in keys:
        x = bo.ask(key, state)
        state = bo.tell(state, x, box.function(x))
    return float(bo.best(state)[1])


def beside_a_study(config: ConfigDict, session: Session) -> Report:
    check_choices("function", config.functions, FUNCTIONS)

    def run(function: str, seed: int) -> Run:
        box = FUNCTIONS[function]
        alone = _best_alone(box, config.n_trials, seed)
        in_a_study = studies.values(box.space, box, config.n_trials, seed).min()
        return {"regrets": np.array([alone, in_a_study]) - box.minimum}

    runs = session.map(run, function=config.functions, seed=comparison.seeds(config))
    rows = []
    for name in config.functions:
        regrets = [each["regrets"] for each in select(runs, function=name)]
        alone, in_a_study = geometric_mean(np.maximum(regrets, regret.floor(name)), axis=0)
        rows.append([name, alone, in_a_study, alone / in_a_study])
    header = [f"regret after {config.n_trials}", "`bo`", "`Study`", "ratio"]
    return Report({"regret": Table.rounded(f"Seeds: {config.seeds}.", header, rows)})
