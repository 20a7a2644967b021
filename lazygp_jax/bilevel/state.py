"""What HOAG carries from one step to the next."""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from lazygp_jax.bilevel.problem import PyTree


class Point(NamedTuple):
    """An evaluated point, with hyper and its gradient flattened."""

    hyper: Array
    value: Array
    grad: Array
    value_error: Array
    grad_error: Array


class StepSize(NamedTuple):
    """The next step is `size` times the gradient, within a box-shaped trust region."""

    size: Array
    radius: Array

    @property
    def reach(self) -> Array:
        """The name of `radius` in release 0.1."""
        return self.radius


class Secant(NamedTuple):
    """How the solutions changed over the last accepted step."""

    hyper: Array
    params: Array
    adjoint: Array


class HoagState(NamedTuple):
    """`hyper` and `params` are the answer so far. The other fields serve the next step."""

    hyper: PyTree
    params: PyTree
    point: Point  # at `hyper`; its value is infinite until a step has been accepted
    adjoint: Array
    trend: Secant
    curvature: Array  # of the inner loss along the adjoint, which stands in for an unknown μ
    proposal: Array
    stride: StepSize
    tolerance: Array  # what the secant rule needs of the next solves
    lower: Array
    upper: Array
    n_steps: Array
    misses: Array  # steps rejected in a row
