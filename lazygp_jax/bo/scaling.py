"""Turns losses into gaps: distances from the best, in units of the median distance.

Diverged runs are compressed first. Even after the log warp, a loss of 1e20 makes a step so tall
that the model sees only its edge. The map is monotone, so quantiles carry over to the user's units.
"""

from __future__ import annotations

from typing import NamedTuple

from lazygp_jax.numerics.arrays import AnyArray, namespace

WIDEST_GAP = 1e12  # its square must fit a float32
_LEAP = 30.0  # between one distance and the next larger one


class Scale(NamedTuple):
    """Distances from `edge` to `top` go onto `edge` to twice that, by their logarithm."""

    best: AnyArray
    unit: AnyArray
    edge: AnyArray  # infinite if nothing is compressed
    top: AnyArray

    def _ends(self) -> tuple[AnyArray, AnyArray]:
        """The edge and the compressed stretch's height in logarithms, both safe to compute with."""
        xp = namespace(self.edge)
        finite = xp.isfinite(self.edge)
        edge, top = xp.where(finite, self.edge, 1), xp.where(finite, self.top, 2)
        return edge, xp.log(top) - xp.log(edge)

    def gap(self, loss: AnyArray) -> AnyArray:
        xp, (edge, height) = namespace(loss, self.best), self._ends()
        distance = xp.minimum(loss - self.best, xp.finfo(self.best.dtype).max)
        beyond = edge * (1 + (xp.log(xp.maximum(distance, edge)) - xp.log(edge)) / height)
        compressed = xp.where(distance > self.edge, beyond, distance)
        return xp.minimum(compressed / self.unit, WIDEST_GAP)

    def slope(self, loss: AnyArray) -> AnyArray:
        xp, (edge, height) = namespace(loss, self.best), self._ends()
        distance = loss - self.best
        beyond = edge / xp.maximum(distance, edge) / height
        return xp.where(distance > self.edge, beyond, 1) / self.unit

    def loss(self, gap: AnyArray) -> AnyArray:
        """Past the top, where no result has been, it grows only in proportion."""
        xp, (edge, height) = namespace(gap, self.best), self._ends()
        distance = gap * self.unit
        ratio = distance / edge
        beyond = xp.exp(xp.log(edge) + height * (xp.clip(ratio, 1, 2) - 1))
        return self.best + xp.where(
            distance > self.edge, beyond * xp.maximum(ratio / 2, 1), distance
        )


def _first_leap(distance: AnyArray, opening: int) -> AnyArray:
    """Where the poor results first jump, or infinity. NaN marks what does not count.

    What is poor is judged by the `opening` first results, since later trials crowd around the best.
    """
    xp = namespace(distance)
    counted = ~xp.isnan(distance)
    is_early = counted & (xp.cumsum(counted) <= opening)
    early = xp.sort(xp.where(is_early, distance, xp.inf))
    least = early[xp.clip(is_early.sum() // 4, 1, None) % len(early)]
    poor = xp.sort(xp.where((distance >= least) & (distance > 0), distance, xp.nan))
    leaps = (poor[1:] / _LEAP > poor[:-1]) & (is_early.sum() >= 3)
    return xp.min(xp.where(leaps, poor[:-1], xp.inf), initial=xp.inf)


def fit(loss: AnyArray, opening: int | None) -> Scale:
    """The scale of losses [n], in the order that they came and with NaN for those that do not
    count. `opening` is the number of first trials; None compresses nothing."""
    xp = namespace(loss)
    best = xp.nanmin(loss)
    distance = xp.minimum(loss - best, xp.finfo(loss.dtype).max)
    edge = xp.full_like(best, xp.inf) if opening is None else _first_leap(distance, opening)
    scale = Scale(best, xp.ones_like(best), edge, xp.nanmax(distance))
    positive = distance > 0
    median = xp.sort(xp.where(positive, distance, xp.inf))[(positive.sum() - 1) // 2]
    # The median of the compressed distances, which may be wider than any gap is allowed to be.
    median = xp.where(positive.any(), median, xp.where(best == 0, 1, xp.abs(best)))
    relative = scale._replace(best=xp.zeros_like(best), unit=median)
    return scale._replace(unit=median * relative.gap(median))
