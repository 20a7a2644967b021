"""Tasks with several objectives (fronts), with constraints (limits) or with conditions (trees)."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lazygp_jax as lgp
from experiments.harness.scores import relative_regret
from experiments.tasks import lookup, yahpo
from lazygp_jax.space.encoding import Space

Outputs = Sequence[float]  # the objectives, all minimised, and then margins that must not exceed 0

TASKS = {
    "fronts": {
        "development": "fcnet/parkinsons_telemonitoring nasbench201/cifar10 zdt/1 dtlz/2",
        "held_out": "fcnet/protein_structure fcnet/slice_localization nasbench201/cifar100 zdt/2 "
        "nasbench201_3/imagenet",
    },
    "limits": {
        "development": "fcnet/parkinsons_telemonitoring nasbench201/cifar10 gramacy/2 ball/4",
        "held_out": "fcnet/protein_structure nasbench201/cifar100 gardner/2 ball/5",
    },
    "trees": {
        "development": "iaml_super/1489 iaml_super/1067 rbv2_super/12 rbv2_super/1468",
        "held_out": "iaml_super/40981 iaml_super/41146 rbv2_super/31 rbv2_super/54",
    },
}
_FINE_FLOOR = 1e-3  # of regret, where the best is known exactly
_SAMPLED_FLOOR = 1e-2  # where it is the best of random draws
_DRAWS = 20_000
_FRONT_POINTS = 10_000
_FEASIBLE_SHARE = 0.1  # of a table's rows
_REFERENCE_QUANTILE = 0.9  # of the costs, for the hypervolume's corner
_BALL_RADII = {4: 0.1193, 5: 0.1802}  # by dimensions


def groups(benchmark: str) -> dict[str, list[str]]:
    return {group: text.split() for group, text in TASKS[benchmark].items()}


class Task(NamedTuple):
    space: Mapping[str, Any]
    evaluate: Callable[[Mapping[str, Any]], Outputs]
    regret: Callable[[np.ndarray], float]  # of the outputs so far, [trials, outputs]
    n_objectives: int = 1
    n_constraints: int = 0


class _Source(NamedTuple):
    space: Mapping[str, Any]
    evaluate: Callable[[Mapping[str, Any]], Outputs]
    sample: np.ndarray  # outputs: a whole table, or enough to stand for the function


def _table(folder: Path, family: str, task: str) -> _Source:
    table = np.load(folder / f"mo_{family.partition('_')[0]}.npz")
    row = list(table["tasks"]).index(task)
    choices = json.loads(str(table["space_json"]))
    if family == "fcnet":
        columns = [np.log(table["val_loss"][row]), table["train_time"][row]]
    else:
        columns = [100 - table["val_acc"][row], table["model_size"][row]]
        if family.endswith("_3"):
            columns.append(table["latency"][row])
    outputs = np.column_stack(columns).astype(float)
    names = table["param_names"].tolist()
    rows = {tuple(index): i for i, index in enumerate(table["X_index"].tolist())}

    def evaluate(params: Mapping[str, Any]) -> Outputs:
        return outputs[rows[tuple(choices[n].index(params[n]) for n in names)]].tolist()

    return _Source(dict(Space(choices)), evaluate, outputs)


def _on_cube(function: Callable[[np.ndarray], Any], sample: np.ndarray) -> _Source:
    """`function` takes the coordinates along the first axis."""
    space = lookup.cube(len(sample))

    def evaluate(params: Mapping[str, Any]) -> Outputs:
        return [float(y) for y in function(np.array([params[name] for name in space]))]

    return _Source(space, evaluate, np.column_stack(function(sample)))


def _zdt(number: str) -> _Source:
    def function(x: np.ndarray) -> Any:
        g = 1 + 9 * x[1:].mean(axis=0)
        return x[0], g * (1 - (x[0] / g) ** {"1": 0.5, "2": 2}[number])

    front = np.vstack([np.linspace(0, 1, _FRONT_POINTS), np.zeros((5, _FRONT_POINTS))])
    return _on_cube(function, front)


def _dtlz2() -> _Source:
    centre = np.array([0.3, 0.7, 0.35, 0.8])

    def function(x: np.ndarray) -> Any:
        radius = 1 + ((x[2:].T - centre) ** 2).sum(axis=-1)
        a, b = x[:2] * np.pi / 2
        return radius * np.cos(a) * np.cos(b), radius * np.cos(a) * np.sin(b), radius * np.sin(a)

    angles = np.reshape(np.meshgrid(*[np.linspace(0, 1, 200)] * 2), (2, -1))
    return _on_cube(function, np.vstack([angles, np.tile(centre[:, None], angles.shape[1])]))


def _front(folder: Path, family: str, task: str) -> Task:
    import moocore

    if family == "zdt":
        source = _zdt(task)
        corner = [1.1, 4]
    elif family == "dtlz":
        source = _dtlz2()
        corner = [1.1] * 3
    else:
        source = _table(folder, family, task)
        costs = np.quantile(source.sample[:, 1:], _REFERENCE_QUANTILE, axis=0)
        corner = [np.median(source.sample[:, 0]), *costs]
    whole = moocore.hypervolume(source.sample, ref=corner)

    def regret(outputs: np.ndarray) -> float:
        return max(1 - moocore.hypervolume(outputs, ref=corner) / whole, _FINE_FLOOR)

    return Task(source.space, source.evaluate, regret, len(corner))


def _gramacy(x: np.ndarray) -> Any:
    wave = 1.5 - x[0] - 2 * x[1] - 0.5 * np.sin(2 * np.pi * (x[0] ** 2 - 2 * x[1]))
    return x[0] + x[1], wave, x[0] ** 2 + x[1] ** 2 - 1.5


def _gardner(x: np.ndarray) -> Any:
    a, b = 6 * x
    return np.cos(2 * a) * np.cos(b) + np.sin(a), np.cos(a + b) - 0.5


def _ball(dimensions: int) -> _Source:
    """A ball that holds a thousandth of the cube is feasible, and the loss falls away from it."""
    rng = np.random.default_rng(dimensions)
    radius = _BALL_RADII[dimensions]
    centre, optimum = rng.uniform(0.2, 0.8, (2, dimensions))

    def function(x: np.ndarray) -> Any:
        distance = np.linalg.norm(x.T - centre, axis=-1)
        return ((x.T - optimum) ** 2).sum(axis=-1), np.tanh(2 * (distance - radius))

    offsets = rng.normal(size=(_DRAWS, dimensions))
    offsets = np.vstack([offsets, optimum - centre])
    lengths = np.r_[rng.random(_DRAWS) ** (1 / dimensions), 1 - 1e-9]
    offsets *= (radius * lengths / np.linalg.norm(offsets, axis=1))[:, None]
    return _on_cube(function, (centre + offsets).T)


def _relative(best: float, median: float, floor: float) -> Callable[[np.ndarray], float]:
    def regret(outputs: np.ndarray) -> float:
        usable = (outputs[:, 1:] <= 0).all(axis=1) & np.isfinite(outputs[:, 0])
        found = outputs[usable, 0].min(initial=np.inf)
        return float(relative_regret(found, best, median, floor))

    return regret


def _limit(folder: Path, family: str, task: str) -> Task:
    if family in ("gramacy", "gardner"):
        grid = np.reshape(np.meshgrid(*[np.linspace(0, 1, 1500)] * 2), (2, -1))
        source = _on_cube(_gramacy if family == "gramacy" else _gardner, grid)
        limits = 0.0
    elif family == "ball":
        source = _ball(int(task))
        limits = 0.0
    else:
        source = _table(folder, family, task)
        limits = np.quantile(source.sample[:, 1], _FEASIBLE_SHARE)

    def evaluate(params: Mapping[str, Any]) -> Outputs:
        loss, *costs = source.evaluate(params)
        return [loss, *(float(cost - limits) for cost in costs)]

    feasible = source.sample[(source.sample[:, 1:] <= limits).all(axis=1), 0]
    regret = _relative(feasible.min(), np.median(feasible), _FINE_FLOOR)
    return Task(source.space, evaluate, regret, 1, source.sample.shape[1] - 1)


def _tree(folder: Path, family: str, task: str) -> Task:
    logloss = yahpo.Surrogate(folder / "yahpo", family, task, "logloss")

    def parameter(spec: Mapping[str, Any]) -> Any:
        if spec["type"] == "cat":
            return lgp.Categorical(spec["choices"], when=spec.get("when"))
        kind = lgp.Int if spec["type"] == "int" else lgp.Float
        return kind(spec["low"], spec["high"], log=spec["log"], when=spec.get("when"))

    space = Space({name: parameter(spec) for name, spec in logloss.space.items()})
    draws = np.random.default_rng(0).random((_DRAWS, len(space)))
    losses = logloss([space.from_unit(draw) for draw in draws])
    losses = losses[np.isfinite(losses)]
    regret = _relative(losses.min(), np.median(losses), _SAMPLED_FLOOR)
    return Task(dict(space), lambda params: logloss([params]).tolist(), regret)


@functools.cache
def load(benchmark: str, name: str, data_dir: Path) -> Task:
    build = {"fronts": _front, "limits": _limit, "trees": _tree}[benchmark]
    return build(data_dir / "hpo", *name.split("/"))
