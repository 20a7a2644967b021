"""Bayesian hyperparameter optimisation in JAX that does not slow down."""

import importlib
from typing import Any

from lazygp_jax import _moved, presets
from lazygp_jax._version import __version__ as __version__
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.folds import folds
from lazygp_jax.runners.jobs.program import Program
from lazygp_jax.runners.population.trainable import Trainable
from lazygp_jax.runners.reporting import current, report
from lazygp_jax.search.proposers.design import SpaceExhausted
from lazygp_jax.search.surrogates.surrogate import StudyTooLarge
from lazygp_jax.space.parameters import Around, Categorical, Float, Int, NearOne, Ordinal, Scale
from lazygp_jax.study.loop.outages import ObjectiveError
from lazygp_jax.study.study import Study

_moved.install()

__all__ = [
    "Around",
    "Categorical",
    "Float",
    "Int",
    "NearOne",
    "ObjectiveError",
    "Ordinal",
    "Program",
    "Scale",
    "SpaceExhausted",
    "Step",
    "Study",
    "StudyTooLarge",
    "Trainable",
    "Trial",
    "current",
    "folds",
    "hoag",
    "implicit_argmin",
    "presets",
    "report",
]

# These import JAX, so they load on first use.
_LAZY_MODULES = ("acquisition", "bilevel", "bo", "gp", "plots")
_LAZY_FUNCTIONS = {"hoag": "bilevel", "implicit_argmin": "bilevel"}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _LAZY_FUNCTIONS:
        return getattr(__getattr__(_LAZY_FUNCTIONS[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
