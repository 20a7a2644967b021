"""Standard test functions, to be minimised. Each takes points along its last axis.

They use the array's own namespace, so they work on NumPy arrays and under `jax.grad` alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lazygp_jax.space.parameters import Float

_HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(x: Any) -> Any:
    a, b, pi = x[..., 0], x[..., 1], math.pi
    valley = b - 5.1 * a**2 / (4 * pi**2) + 5 * a / pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * x.__array_namespace__().cos(a) + 10


def levy(x: Any) -> Any:
    sin, pi = x.__array_namespace__().sin, math.pi
    w = 1 + (x - 1) / 4
    body, last = w[..., :-1], w[..., -1]
    middle = ((body - 1) ** 2 * (1 + 10 * sin(pi * body + 1) ** 2)).sum(-1)
    return sin(pi * w[..., 0]) ** 2 + middle + (last - 1) ** 2 * (1 + sin(2 * pi * last) ** 2)


def hartmann6(x: Any) -> Any:
    distances = (_HARTMANN_WIDTHS * (x[..., None, :] - _HARTMANN_CENTRES) ** 2).sum(-1)
    return -(_HARTMANN_DEPTHS * x.__array_namespace__().exp(-distances)).sum(-1)


def rosenbrock(x: Any) -> Any:
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def ackley(x: Any) -> Any:
    xp = x.__array_namespace__()
    funnel = -20 * xp.exp(-0.2 * xp.sqrt((x**2).mean(-1)))
    return funnel - xp.exp(xp.cos(2 * math.pi * x).mean(-1)) + 20 + math.e


@dataclass(frozen=True)
class BoxFunction:
    """A test function on its box. Calling it with a trial's params makes it an objective."""

    function: Callable[[Any], Any]
    bounds: tuple[tuple[float, float], ...]
    minimum: float

    @property
    def space(self) -> dict[str, Float]:
        return {f"x{i}": Float(low, high) for i, (low, high) in enumerate(self.bounds)}

    def point(self, params: Mapping[str, Any]) -> np.ndarray:
        return np.array([params[f"x{i}"] for i in range(len(self.bounds))], dtype=float)

    def __call__(self, params: Mapping[str, Any]) -> float:
        return float(self.function(self.point(params)))


FUNCTIONS = {
    "branin": BoxFunction(branin, ((-5, 10), (0, 15)), 5 / (4 * math.pi)),
    "levy5": BoxFunction(levy, ((-10, 10),) * 5, 0.0),
    "hartmann6": BoxFunction(hartmann6, ((0, 1),) * 6, -3.322368011415515),
    "rosenbrock4": BoxFunction(rosenbrock, ((-5, 10),) * 4, 0.0),
    "ackley10": BoxFunction(ackley, ((-12, 30),) * 10, 0.0),
}
