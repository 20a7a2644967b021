"""Acquisition functions and their maximiser, as pure functions."""

from lazygp_jax.acquisition.domain import box
from lazygp_jax.acquisition.functions import (
    log_expected_improvement,
    log_probability_of_improvement,
    upper_confidence_bound,
)
from lazygp_jax.acquisition.maximiser import maximize

__all__ = [
    "box",
    "log_expected_improvement",
    "log_probability_of_improvement",
    "maximize",
    "upper_confidence_bound",
]
