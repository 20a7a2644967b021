"""Turns one output's results into the rows of a GP, in float64, where 1e-12 and 1e12 are safe."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import scaling
from lazygp_jax.search.surrogates.training import TrainingData


class Rows(NamedTuple):
    """A row for each result, each followed by a row for each of its derivatives that is used."""

    x: np.ndarray
    along: np.ndarray | None
    gap: np.ndarray  # NaN where the result is unknown
    slopes: np.ndarray | None
    uncertainty: np.ndarray | None
    index: np.ndarray  # type: ignore[assignment]  # the row's place in the data set
    gradients: np.ndarray  # the gap's, [result, d], with NaN where one is unknown
    scale: scaling.Scale


def build(data: TrainingData, opening: int | None) -> Rows:
    """`opening` is as for `scaling.fit`."""
    loss = data.outputs[:, 0]
    loss = np.zeros_like(loss) if np.isnan(loss).all() else loss
    with np.errstate(over="ignore"):
        scale = scaling.fit(loss, opening)
        gap = scale.gap(loss)
        gradients = data.slopes
        if not np.isnan(gradients).all():
            gradients = scale.slope(loss)[:, None] * gradients
            gradients = gradients.clip(-scaling.WIDEST_GAP, scaling.WIDEST_GAP)
    if not data.slopes_are_rows:
        index = np.arange(len(gap))
        return Rows(data.x, None, gap, None, data.uncertainty, index, gradients, scale)
    table = np.column_stack([np.zeros(len(gap)), gradients])
    index, column = np.nonzero(~np.isnan(table))
    uncertainty = None if data.uncertainty is None else data.uncertainty[index]
    slopes = table[index, column]
    return Rows(data.x[index], column - 1, gap[index], slopes, uncertainty, index, gradients, scale)
