"""What a proposer is made from, and what it is asked."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lazygp_jax.core.decisions import Outlook, Start
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.search.acquisition.acquisition import Acquisition
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.schedulers import Scheduler
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates.surrogate import Surrogate
from lazygp_jax.search.surrogates.training import TrainingData
from lazygp_jax.space.encoding import Params


class Setup(NamedTuple):
    """A proposer's `build` gets this, and returns None if the study has no use for it."""

    problem: Problem
    options: Options
    seed: int
    surrogate: Surrogate
    acquisition: Acquisition
    scheduler: Scheduler


class Fitted(NamedTuple):
    """The model of the whole space: what it holds, and its kernel."""

    data: TrainingData
    fit: KernelFit


class Request(NamedTuple):
    history: History
    rng: np.random.Generator
    at_most: int
    fixed: Params  # values that the trial has already
    outlook: Outlook = Outlook()
    batch: int = 1  # for a population: so many points are of use, if they come at little cost


Proposer = Callable[[Request], list[Start]]  # an empty list leaves the turn to the next one


class ModelProposer(NamedTuple):
    """One that needs the model. The search refits that first, if it is due and `applies`."""

    propose: Callable[[Request, Fitted], list[Start]]
    applies: Callable[[Request], bool] = lambda request: True
    most_in_a_batch: int | None = None
