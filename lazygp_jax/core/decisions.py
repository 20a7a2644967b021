"""What the controller can decide."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lazygp_jax.space.encoding import Params


@dataclass(frozen=True)
class Start:
    """Begin a new trial."""

    params: Params
    origin: str
    forecast: np.ndarray | None = None  # the loss's lower bound, median and upper bound
    proposer: str | None = None


@dataclass(frozen=True)
class GoOn:
    """Let the run take its next step."""


@dataclass(frozen=True)
class Stop:
    """End the run for good."""

    reason: str


Verdict = GoOn | Stop  # the answer to a report
