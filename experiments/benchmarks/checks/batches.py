"""The lazy GP paper's batch of local maxima, beside our default batch."""

from __future__ import annotations

from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.benchmarks import regret
from experiments.harness import comparison
from experiments.harness.report import Report, Table, select
from experiments.harness.scores import geometric_mean
from experiments.harness.session import Run, Session
from experiments.harness.usage import check_choices
from experiments.tasks import problems
from lazygp_jax.objectives.functions import FUNCTIONS


def ratios(config: ConfigDict, session: Session) -> Report:
    check_choices("function", config.functions, FUNCTIONS)

    def run(function: str, batch: str, seed: int) -> Run:
        problem = problems.load(function)
        study = lgp.Study(problem.space, direction="minimize", seed=seed, batch=batch)
        for _ in range(config.rounds):
            for trial in study.ask(config.width):
                study.tell(trial, problem.regret(trial.params))
        return {"regret": max(study.best.value or 0.0, regret.floor(function))}

    seeds = comparison.seeds(config)
    runs = session.map(run, function=config.functions, batch=("peaks", "liar"), seed=seeds)

    def score(name: str, batch: str) -> float:
        return geometric_mean([each["regret"] for each in select(runs, function=name, batch=batch)])

    cells = {name: score(name, "peaks") / score(name, "liar") for name in config.functions}
    cells["**geometric mean**"] = geometric_mean(list(cells.values()))
    caption = f"Regret after {config.rounds} rounds of ask({config.width}). Seeds: {config.seeds}."
    return Report({"batches": Table.rounded(caption, ["problem", "peaks / liar"], cells.items())})
