"""Squeezes the results of diverged runs, which would otherwise flatten all the others.

Even after the log warp, a loss of 1e20 makes a step so tall that the model sees only its edge.
The squeeze is monotone, so quantiles still map back to the objective's units.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_LEAP = 30.0  # between one gap and the next larger one


class Cliff(NamedTuple):
    """Maps the gaps from `edge` to `top` onto `edge` to twice that, by their logarithm."""

    edge: float
    top: float

    @property
    def _height(self) -> float:
        return math.log(self.top) - math.log(self.edge)

    def squeeze(self, gap: np.ndarray) -> np.ndarray:
        beyond = np.log(np.maximum(gap, self.edge)) - math.log(self.edge)
        return np.minimum(gap, self.edge) + self.edge * beyond / self._height

    def slope(self, gap: np.ndarray) -> np.ndarray:
        return np.where(gap > self.edge, self.edge / np.maximum(gap, self.edge) / self._height, 1)

    def restore(self, squeezed: np.ndarray) -> np.ndarray:
        """Past the top, where no result has been, it grows only in proportion."""
        ratio = squeezed / self.edge
        beyond = np.exp(math.log(self.edge) + self._height * (ratio.clip(1, 2) - 1))
        return np.where(ratio <= 1, squeezed, beyond * np.maximum(ratio / 2, 1))


def find(gap: np.ndarray, opening: int) -> Cliff | None:
    """The first leap among the poor results, if there is one. Gaps are in the order that they came.

    What is poor is judged by the `opening` first ones, since later trials crowd around the best.
    """
    first = np.sort(gap[~np.isnan(gap)][:opening])
    if len(first) < 3:
        return None
    poor = np.sort(gap[(gap >= first[max(1, len(first) // 4)]) & (gap > 0)])
    leaps = np.flatnonzero(poor[1:] / _LEAP > poor[:-1])
    return Cliff(float(poor[leaps[0]]), float(poor[-1])) if len(leaps) else None
