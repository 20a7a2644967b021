"""The problems of the regret benchmark. Each returns its regret, so its minimum is 0."""

from __future__ import annotations

import csv
import functools
import gzip
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.harness.usage import UsageError
from lazygp_jax.objectives.functions import FUNCTIONS, BoxFunction, branin
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter

Params = Mapping[str, Any]

TABLES = {
    "fcnet": ("fcnet_parkinsons.csv.gz", 1),
    "nasbench201": ("nasbench201_cifar10.csv.gz", -1),
}
STANDARD = (*FUNCTIONS, *TABLES)


@dataclass(frozen=True)
class Problem:
    space: Mapping[str, Parameter]
    regret: Callable[[Params], float]
    noise: float = 0.0  # the deviation of what is added before the tuner sees a result


def _from_function(function: BoxFunction, noise: float = 0.0) -> Problem:
    return Problem(function.space, lambda params: function(params) - function.minimum, noise)


def _number_or_text(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell


def _from_table(path: Path, sign: int) -> Problem:
    with gzip.open(path, "rt", newline="") as file:
        header, *rows = csv.reader(file)
    names = header[:-1]
    losses = {tuple(map(_number_or_text, row[:-1])): sign * float(row[-1]) for row in rows}
    space: dict[str, Parameter] = {}
    for name, column in zip(names, zip(*losses, strict=True), strict=True):
        kind = Categorical if isinstance(column[0], str) else Ordinal
        space[name] = kind(sorted(set(column)))
    best = min(losses.values())
    return Problem(space, lambda params: losses[tuple(params[name] for name in names)] - best)


def _noisy_bowl() -> Problem:
    """A saturating error rate in five dimensions, with noise of 2% of its range."""
    centre = np.array([0.2, 0.75, 0.6, 0.35, 0.85])
    weights = np.array([8, 4, 2, 1, 0.5])
    bowl = BoxFunction(lambda x: 1 - np.exp(-weights @ (x - centre) ** 2), ((0, 1),) * 5, 0.0)
    return _from_function(bowl, noise=0.02)


def _cliff() -> Problem:
    """A loss that falls as the effective step size rises, and explodes just past its best."""

    def regret(p: Params) -> float:
        rate = math.log10(p["lr"] / (1 - p["momentum"])) + 1.5 - 0.5 * math.log10(p["batch"] / 32)
        rest = 0.03 * (math.log10(p["decay"]) + 3.3) ** 2 + 0.4 * (p["momentum"] - 0.85) ** 2
        rest += 0.01 * math.log2(p["batch"] / 128) ** 2
        return rest + (10 ** (3 + 4 * rate) if rate > 0.25 else 2.3 * math.tanh(0.2 * rate**2))

    space: dict[str, Parameter] = {
        "lr": Float(1e-6, 1, log=True),
        "momentum": Float(0, 0.99),
        "decay": Float(1e-7, 1e-1, log=True),
        "batch": Int(8, 512, log=True),
    }
    return Problem(space, regret)


def _irrelevant() -> Problem:
    """Branin, hidden among 14 parameters that do nothing."""
    box = FUNCTIONS["branin"]
    bounds = ((0, 1),) * 7 + box.bounds + ((0, 1),) * 7
    return _from_function(BoxFunction(lambda x: branin(x[7:9]), bounds, box.minimum))


def _correlated() -> Problem:
    """A rotated, off-centre ellipsoid in six dimensions, with condition number 1,000."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    centre = rng.uniform(-4, 4, 6)
    weights = np.logspace(0, 3, 6)
    return _from_function(
        BoxFunction(lambda x: weights @ (rotation @ (x - centre)) ** 2, ((-5, 5),) * 6, 0.0)
    )


def _mixed() -> Problem:
    """Mixed types, where the best learning rate depends on the optimiser and the depth."""
    optimisers = {
        "sgd": (-1.2, 0.04),
        "adam": (-3.0, 0.02),
        "lion": (-4.0, 0.0),
        "rms": (-3.3, 0.08),
    }
    activations = {"tanh": 0.1, "relu": 0.02, "gelu": 0.0}

    def regret(p: Params) -> float:
        best_rate, handicap = optimisers[p["optimiser"]]
        miss = math.log10(p["lr"]) - best_rate + 0.1 * (p["layers"] - 9)
        size = 0.004 * (p["layers"] - 9) ** 2 + 0.015 * math.log2(p["width"] / 512) ** 2
        dropout = (p["dropout"] - 0.1 - 0.05 * math.log2(p["width"] / 512)) ** 2
        return handicap + activations[p["act"]] + 0.3 * math.log1p(miss**2) + size + dropout

    space: dict[str, Parameter] = {
        "optimiser": Categorical(optimisers.keys()),
        "act": Categorical(activations.keys()),
        "lr": Float(1e-5, 1, log=True),
        "layers": Int(1, 12),
        "width": Ordinal([32, 64, 128, 256, 512, 1024]),
        "dropout": Float(0, 0.7),
    }
    return Problem(space, regret)


def _corner() -> Problem:
    """Styblinski-Tang in four dimensions: 16 basins, and the best is far from the centre."""
    return _from_function(
        BoxFunction(
            lambda x: 0.5 * (x**4 - 16 * x**2 + 5 * x).sum(), ((-5, 5),) * 4, -4 * 39.16616570377142
        )
    )


EXTRA = {
    "noisy": _noisy_bowl,
    "cliff": _cliff,
    "irrelevant": _irrelevant,
    "correlated": _correlated,
    "mixed": _mixed,
    "styblinski4": _corner,
}
GROUPS = {"standard": STANDARD, "extra": tuple(EXTRA)}


@functools.cache
def load(name: str, data_dir: Path | None = None) -> Problem:
    if name in FUNCTIONS:
        return _from_function(FUNCTIONS[name])
    if name in EXTRA:
        return EXTRA[name]()
    if name not in TABLES:
        raise UsageError(f"No problem is called {name!r}; choose from {[*STANDARD, *EXTRA]}.")
    file, sign = TABLES[name]
    if data_dir is None or not (data_dir / "tabular" / file).exists():
        raise UsageError(
            f"The problem {name!r} needs tabular/{file} under --data_dir. "
            "docs/benchmarks.md says where it comes from. Or choose other problems."
        )
    return _from_table(data_dir / "tabular" / file, sign)
