"""Made-up ladders, whose exponents and losses are known.

    task = bowls.draw(seed=0, jumps=False)
    steps = task.train(params | task.ladder.small[0], np.random.default_rng(0))

The one scale is "size", and a run costs its size over the largest that may be run.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from experiments.tasks.scaling.ladder import Ladder, Params, Size, log
from lazygp_jax import Step

SCALE = "size"
_EXPONENTS = (-0.75, -0.5, -0.25, 0.0, 0.0, 0.25, 0.5, 0.75)
_SMALLEST = 32
_LOG_LOW = -5.0  # each parameter's range, in decades
_LOG_HIGH = -1.0
_MARGIN = 0.5  # decades between any optimum and a bound
_JUMP = 0.6  # the standard deviation of a jump, in decades


class Bowls(NamedTuple):
    space: dict[str, Any]  # without the size
    ladder: Ladder
    exponents: dict[str, float] | None  # None where the optimum jumps about
    centres: np.ndarray  # the optima in decades, [size, param]
    levels: np.ndarray  # the loss at each size's optimum
    depths: np.ndarray  # what multiplies each size's bowl
    curvature: np.ndarray  # [param, param]
    skews: np.ndarray  # above 0, too much of a param is worse than too little
    noise: float

    def cost(self, size: Size) -> float:
        return size[SCALE] / self.ladder.small[-1][SCALE]

    def loss(self, params: Params) -> float:
        """Without noise. `params` includes the size."""
        rung = self.ladder.sizes.index(self.ladder.size_of(params))
        offsets = np.log10([params[name] for name in self.space]) - self.centres[rung]
        skewed = np.expm1(self.skews * offsets) / self.skews
        return float(self.levels[rung] + self.depths[rung] * (skewed @ self.curvature @ skewed))

    def train(self, params: Params, rng: np.random.Generator) -> Iterator[Step]:
        loss = self.loss(params) + self.noise * rng.normal()
        yield Step(loss, cost=self.cost(self.ladder.size_of(params)))

    def judge(self, params: Params) -> float:
        return self.loss({**params, **self.ladder.target})


def _sizes(rng: np.random.Generator) -> list[int]:
    ratio = int(rng.choice([2, 4]))
    small = [_SMALLEST * ratio**rung for rung in range(rng.choice([3, 4]))]
    return [*small, small[-1] * int(rng.choice([2, 4, 8, 16]))]


def _curvature(rng: np.random.Generator, n_params: int) -> np.ndarray:
    correlations = np.eye(n_params)
    correlations[0, 1] = correlations[1, 0] = rng.choice([-1, 1]) * rng.uniform(0.2, 0.6)
    steepness = np.sqrt(10 ** rng.uniform(-1.5, -0.7, n_params))
    return correlations * np.outer(steepness, steepness)


def draw(seed: int, jumps: bool) -> Bowls:
    rng = np.random.default_rng(seed)
    n_params = int(rng.integers(2, 5))
    names = [f"x{i}" for i in range(n_params)]
    sizes = _sizes(rng)
    growth = np.array(sizes) / _SMALLEST

    exponents = rng.choice(_EXPONENTS, n_params, replace=False)
    paths = np.outer(np.log10(growth), exponents)
    lowest = _LOG_LOW + _MARGIN
    highest = _LOG_HIGH - _MARGIN
    centres = paths + rng.uniform(lowest - paths.min(0), highest - paths.max(0))
    if jumps:
        centres = np.clip(centres + _JUMP * rng.normal(size=centres.shape), lowest, highest)

    floor = rng.uniform(0.5, 2)
    excess = rng.uniform(0.5, 2) * growth ** -rng.uniform(0.15, 0.5)
    return Bowls(
        space={name: log(10**_LOG_LOW, 10**_LOG_HIGH) for name in names},
        ladder=Ladder.of(**{SCALE: tuple(sizes)}),
        exponents=None if jumps else dict(zip(names, exponents.tolist(), strict=True)),
        centres=centres,
        levels=floor + excess,
        depths=growth ** -rng.uniform(0, 0.2),
        curvature=_curvature(rng, n_params),
        skews=rng.choice([-1, 1], n_params) * rng.uniform(0.2, 0.7, n_params),
        noise=float(10 ** rng.uniform(-2.7, -1.7)),
    )
