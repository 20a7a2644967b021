"""One plain study of a function."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from experiments.harness import tuners
from experiments.harness.tuners import Params

Objective = Callable[[Params], Any]


def values(
    space: Mapping[str, Any],
    objective: Objective,
    n_trials: int,
    seed: int,
    goal: float = -math.inf,
    **settings: Any,
) -> np.ndarray:
    """Each trial's value, NaN if it failed. The study ends early at `goal`."""
    study = tuners.new_study(space, seed=seed, **settings)
    callbacks = [lambda _, trial: trial.value is not None and trial.value <= goal]
    study.optimize(objective, n_trials, callbacks=callbacks, progress=False)
    return np.array([trial.value for trial in study.trials], float)


def trials_to(
    goal: float,
    space: Mapping[str, Any],
    objective: Objective,
    most: int,
    seed: int,
    **settings: Any,
) -> float:
    """Infinity, if `most` are not enough."""
    found = values(space, objective, most, seed, goal, **settings)
    return len(found) if found[-1] <= goal else math.inf
