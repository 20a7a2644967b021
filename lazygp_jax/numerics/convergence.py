"""How a solve ended."""

from __future__ import annotations

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Solution(NamedTuple):
    x: Array
    residual: Array  # its norm, measured at x
    iterations: Array
    definite: Array  # False once a direction without positive curvature has been met


class Status(enum.IntEnum):
    CONVERGED = 0
    NOT_CONVERGED = 1
    NOT_POSITIVE_DEFINITE = 2
    NOT_FINITE = 3


_MEANINGS = {
    Status.CONVERGED: ("converged", ""),
    Status.NOT_CONVERGED: (
        "did not converge",
        " Raise max_iterations or the tolerance, use float64, or regularise more.",
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "met a Hessian that is not positive definite",
        " Set damping, or regularise more.",
    ),
    Status.NOT_FINITE: ("met NaN or infinity", " Check the data and the losses at this point."),
}


class Report(NamedTuple):
    """One solve's outcome, as arrays, so that it passes through jit and vmap."""

    status: Array
    residual: Array  # the norm of the inner gradient, or of the linear system's residual
    tolerance: Array  # the largest residual that counts as converged
    iterations: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def explain(self, subject: str = "The solve") -> str:
        """The outcome in words, a line for each solve of a batch. Call it outside jit."""
        lines = []
        for status, residual, tolerance, iterations in zip(*map(np.ravel, self), strict=True):
            outcome, advice = _MEANINGS[Status(status)]
            lines.append(
                f"{subject} {outcome}: residual {residual:.2g} against a tolerance of "
                f"{tolerance:.2g}, after {iterations} iterations.{advice}"
            )
        return "\n".join(lines)


def judge(residual: Array, tolerance: Array, iterations: ArrayLike, definite: ArrayLike) -> Report:
    status = jnp.where(residual <= tolerance, Status.CONVERGED, Status.NOT_CONVERGED)
    status = jnp.where(definite, status, Status.NOT_POSITIVE_DEFINITE)
    status = jnp.where(jnp.isfinite(residual + tolerance), status, Status.NOT_FINITE)
    return Report(status.astype(jnp.int32), residual, tolerance, jnp.asarray(iterations, jnp.int32))
