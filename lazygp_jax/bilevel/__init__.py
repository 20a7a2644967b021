"""Hypergradients: implicit differentiation, HOAG, and bilevel problems as objectives."""

from lazygp_jax.bilevel.descent import HoagInfo, HoagOptions, HoagState, hoag_init, hoag_step
from lazygp_jax.bilevel.driver import HoagResult, hoag
from lazygp_jax.bilevel.implicit import hypergradient, implicit_argmin
from lazygp_jax.bilevel.objective import study_objective
from lazygp_jax.bilevel.problem import Equation, Problem
from lazygp_jax.bilevel.solves import Hypergradient
from lazygp_jax.numerics.convergence import Report, Status

__all__ = [
    "Equation",
    "HoagInfo",
    "HoagOptions",
    "HoagResult",
    "HoagState",
    "Hypergradient",
    "Problem",
    "Report",
    "Status",
    "hoag",
    "hoag_init",
    "hoag_step",
    "hypergradient",
    "implicit_argmin",
    "study_objective",
]
