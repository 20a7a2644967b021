"""Whether a comparison is fair and honest, on made-up methods whose true losses are known."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.harness import comparison, tuners
from experiments.harness.report import Report, Table, select
from experiments.harness.scores import geometric_mean, task_seed
from experiments.harness.session import Run, Session

_STEPS = 10
_METHODS = ("near", "nearby", "far")
_SPACE = {name: lgp.Float(1e-5, 1e-1, log=True) for name in ("lr", "decay")}
_CENTRES = np.array([[-4.0, -3.8], [-3.8, -4.0], [-1.8, -2.0]])  # in decades
_SHARED_LUCK = 0.02  # of a seed, whatever the method
_OWN_LUCK = 0.01
_LEAST_REGRET = 1e-3  # a tenth of that
_GAPS = (0.0, 0.05, 0.2)  # between the floors of unequal methods


class Methods(NamedTuple):
    floors: np.ndarray
    centres: np.ndarray
    steepness: np.ndarray  # [method, param]
    lags: np.ndarray  # how poorly each starts

    def loss(self, params: dict[str, Any]) -> float:
        method = _METHODS.index(params["method"])
        offsets = np.log10([params[name] for name in _SPACE]) - self.centres[method]
        too_high_is_worse = np.expm1(offsets / 2) * 2
        return float(self.floors[method] + self.steepness[method] @ too_high_is_worse**2)

    def regret(self, params: dict[str, Any]) -> float:
        floor = self.floors[_METHODS.index(params["method"])]
        return max(self.loss(params) - floor, _LEAST_REGRET)

    def train(self, params: dict[str, Any]) -> Iterator[float]:
        method = _METHODS.index(params["method"])
        seed = lgp.current().seed
        luck = np.random.default_rng(seed).normal(0, _SHARED_LUCK)
        luck += np.random.default_rng([seed, method + 1]).normal(0, _OWN_LUCK)
        final = self.loss(params) + luck
        for step in range(1, _STEPS + 1):
            yield final + self.lags[method] * (1 / step - 1 / _STEPS)


def draw(seed: int, are_equal: bool) -> Methods:
    rng = np.random.default_rng(seed)
    gaps = np.zeros(len(_METHODS)) if are_equal else rng.permutation(_GAPS)
    centres = _CENTRES + rng.normal(0, 0.2, _CENTRES.shape)
    steepness = 10 ** rng.uniform(-1.5, -0.5, _CENTRES.shape)
    return Methods(1 + gaps, centres, steepness, lags=10 ** rng.uniform(0, 1, len(_METHODS)))


def _alone(drawn: Methods, method: str, steps: int, settings: dict[str, Any]) -> float:
    study = tuners.new_study(_SPACE, **settings)
    own = {"method": method}
    study.optimize(lambda params: drawn.train(params | own), total_steps=steps, progress=False)
    return drawn.regret(study.recommend().params | own)


def play(family: str, seed: int, config: ConfigDict) -> Run:
    own_seed = task_seed(family, seed)
    drawn = draw(own_seed, are_equal=family == "equal")
    settings = {"max_steps": _STEPS, "seed": own_seed} | comparison.study_settings(config)
    study = tuners.new_study(_SPACE | {"method": [*_METHODS]}, compare="method", **settings)
    study.optimize(drawn.train, total_steps=len(_METHODS) * config.steps_each, progress=False)
    study.confirm(drawn.train, top=1, seeds=config.confirm_seeds, progress=False)
    table = study.comparison()
    chosen = {method: table[method].params or {} for method in _METHODS}
    held = []
    for first, second in itertools.combinations(_METHODS, 2):
        found = table.difference(first, second)
        true = drawn.loss(chosen[first]) - drawn.loss(chosen[second])
        held.append(bool(found.lower <= true <= found.upper))
    steps = [entry.steps for entry in table.values()]
    by_floor = [_METHODS[i] for i in np.argsort(drawn.floors)]
    run = {
        "held": held,
        "differs": [bool(table[method].differs) for method in by_floor],
        "unevenness": 1 - min(steps) / max(steps),
    }
    if family == "equal":
        return run
    alone = [_alone(drawn, method, config.steps_each, settings) for method in _METHODS]
    return run | {"regret": [drawn.regret(chosen[method]) for method in _METHODS], "alone": alone}


def _share(truths: Sequence[bool]) -> str:
    return f"{np.mean(truths):.1%} of {len(truths)}"


def check(config: ConfigDict, session: Session) -> Report:
    def one(family: str, seed: int) -> Run:
        return play(family, seed, config)

    seeds = comparison.seeds(config)
    runs = session.map(one, family=["equal"], seed=seeds)
    runs += session.map(one, family=["unequal"], seed=seeds[: config.unequal_seeds])
    equal = select(runs, family="equal")
    unequal = select(runs, family="unequal")
    rows = [
        ["paired intervals that hold", _share([each for run in runs for each in run["held"]])],
        ["equal methods: any is called different", _share([any(r["differs"]) for r in equal])],
    ]
    for place, gap in enumerate(_GAPS):
        called = _share([run["differs"][place] for run in unequal])
        rows.append([f"a method that trails by {gap:g} is called different", called])
    for i, method in enumerate(_METHODS):
        ratio = geometric_mean([run["regret"][i] / run["alone"][i] for run in unequal])
        rows.append([f'regret of "{method}", over that in a study of its own', f"{ratio:.2f}"])
    widest = max(run["unevenness"] for run in runs)
    rows.append(["the most by which budgets differ", f"{widest:.0%}"])
    caption = f"Three methods, with {config.steps_each} steps each in runs of {_STEPS}."
    return Report({"fairness": Table(caption, ["", ""], rows)})
