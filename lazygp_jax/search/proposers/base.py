"""What a proposer is made from, and what it is asked."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History
from lazygp_jax.space.encoding import Params

if TYPE_CHECKING:
    from lazygp_jax.search.acquisition import Acquisition
    from lazygp_jax.search.options import Options
    from lazygp_jax.search.problem import Problem
    from lazygp_jax.search.schedulers import Scheduler
    from lazygp_jax.search.surrogates.surrogate import Surrogate
    from lazygp_jax.search.surrogates.training import TrainingData


class Setup(NamedTuple):
    """A proposer's `build` gets this, and returns None if the study has no use for it."""

    problem: Problem
    options: Options
    seed: int
    surrogate: Surrogate
    acquisition: Acquisition
    scheduler: Scheduler


@dataclass
class Request:
    history: History
    rng: np.random.Generator
    at_most: int
    fixed: Params  # values that the trial has already
    surrogate: Surrogate

    @functools.cached_property
    def data(self) -> TrainingData:
        """What the model of the whole space holds. Its kernel is refitted first, if that is due."""
        self.history.fit = self.surrogate.current_fit(self.history)
        return self.surrogate.data(self.history)


Proposer = Callable[[Request], list[Start]]  # an empty list leaves the turn to the next one
