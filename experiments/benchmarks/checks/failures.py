"""What could lead a search astray: local minima, regions that fail, and outages."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.benchmarks.checks import studies
from experiments.harness import comparison, tuners
from experiments.harness.report import Report, Table, select
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Params
from lazygp_jax.objectives.functions import FUNCTIONS

_HALVES: dict[str, tuple[str, Callable[[Params], bool]]] = {
    "Branin, x0 > 2.5": ("branin", lambda p: p["x0"] > 2.5),
    "Hartmann-6, coordinates sum past 3": ("hartmann6", lambda p: sum(p.values()) > 3),
    "Levy-5, x0 < 0": ("levy5", lambda p: p["x0"] < 0),
    "Levy-5, x0 > 0 (the optimum fails)": ("levy5", lambda p: p["x0"] > 0),
}
_OUTAGES = {"none": range(0), "trials 6 to 25": range(5, 25), "trials 1 to 5": range(5)}
_TRIALS = 30  # in each half of a study, or that work


def traps(config: ConfigDict, session: Session) -> Report:
    levy = FUNCTIONS["levy5"]
    settings = comparison.study_settings(config)

    def run(within: float, seed: int) -> Run:
        needed = studies.trials_to(within, levy.space, levy, config.n_trials, seed, **settings)
        return {"trials": needed}

    runs = session.map(run, within=[config.goal], seed=comparison.seeds(config))
    needed = sorted(each["trials"] for each in runs)
    reached = np.count_nonzero(np.isfinite(needed))
    header = [f"seeds that reach {config.goal} by trial {config.n_trials}", "their trials"]
    row = [f"{reached} of {len(needed)}", ", ".join(map(str, needed[:reached]))]
    return Report({"traps": Table(comparison.caption(config, "Levy-5."), header, [row])})


def regions(config: ConfigDict, session: Session) -> Report:
    settings = comparison.study_settings(config)

    def run(half: str, seed: int) -> Run:
        name, fails = _HALVES[half]
        box = FUNCTIONS[name]

        def objective(params: Params) -> float:
            return math.nan if fails(params) else box(params)

        found = studies.values(box.space, objective, 2 * _TRIALS, seed, **settings)
        return {"failed": np.isnan(found[_TRIALS:]).mean()}

    runs = session.map(run, half=_HALVES, seed=comparison.seeds(config))
    rows = []
    for half in _HALVES:
        shares = [each["failed"] for each in select(runs, half=half)]
        rows.append([half, f"{np.mean(shares):.0%}", f"{max(shares):.0%}"])
    later = f"trials {_TRIALS + 1} to {2 * _TRIALS} that fail"
    header = ["the half that fails", later, "in the worst seed"]
    caption = comparison.caption(config, "Half of the space fails.")
    return Report({"failures": Table(caption, header, rows)})


def outages(config: ConfigDict, session: Session) -> Report:
    space = dict.fromkeys("xy", lgp.Float(-2, 2))
    settings = comparison.study_settings(config)

    def bowl(params: Params) -> float:
        return (params["x"] - 0.7) ** 2 + (params["y"] + 0.4) ** 2

    def run(outage: str, seed: int) -> Run:
        failing = _OUTAGES[outage]
        study = tuners.new_study(space, seed=seed, **settings)
        for i in range(_TRIALS + len(failing)):
            trial = study.ask()
            study.tell(trial, math.nan if i in failing else bowl(trial.params))
        return {"best": study.best.value}

    runs = session.map(run, outage=_OUTAGES, seed=comparison.seeds(config))
    rows = [
        [outage, f"{np.median([each['best'] for each in select(runs, outage=outage)]):.0e}"]
        for outage in _OUTAGES
    ]
    header = ["failing", f"median best value after {_TRIALS} trials that work"]
    caption = comparison.caption(config, "A stretch of the trials fails, whatever their params.")
    return Report({"outages": Table(caption, header, rows)})
