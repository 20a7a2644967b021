"""What the model is told of a history: results, estimates for stopped runs, and real failures."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.core.history import History
from lazygp_jax.search import failures
from lazygp_jax.search.surrogates.forecast import Forecaster

_SAYS_NOTHING = 10  # an estimate this uncertain is left out


class TrainingData(NamedTuple):
    """All but `running` have a row for each result that is used."""

    x: np.ndarray
    outputs: np.ndarray  # NaN where unknown, as for a failure
    slopes: np.ndarray  # of the first output
    uncertainty: np.ndarray | None  # above 0 where the outputs are estimates
    result: np.ndarray  # the row's place in the history
    running: np.ndarray
    settled: int = 0  # the rows were chosen among this many results, and the rest appended
    slopes_are_rows: bool = False  # the GP observes each derivative

    @property
    def failed(self) -> np.ndarray:
        return np.isnan(self.outputs[:, 0])

    @property
    def ranked_losses(self) -> np.ndarray:
        """With one objective: NaN for a result that failed or broke a constraint."""
        return np.where((self.outputs[:, 1:] > 0).any(axis=1), np.nan, self.outputs[:, 0])

    def select(self, rows: np.ndarray) -> TrainingData:
        uncertainty = None if self.uncertainty is None else self.uncertainty[rows]
        parts = self.x[rows], self.outputs[rows], self.slopes[rows], uncertainty
        return TrainingData(
            *parts, self.result[rows], self.running, self.settled, self.slopes_are_rows
        )

    def column(self, output: int) -> TrainingData:
        if output == 0:
            return self._replace(outputs=self.outputs[:, :1])
        unknown = np.full_like(self.slopes, np.nan)
        return self._replace(
            outputs=self.outputs[:, [output]], slopes=unknown, slopes_are_rows=False
        )


def gather(
    history: History,
    forecaster: Forecaster | None,
    rows: np.ndarray,
    settled: int,
    *,
    running: bool = True,
) -> TrainingData:
    seen = history.observations()
    if history.superseded:
        rows = rows[~np.isin(rows, [*history.superseded])]
    outputs, uncertainty = seen.outputs[rows], None
    if forecaster is not None:
        outputs, uncertainty = forecaster.estimates(history, rows)
        told = uncertainty < _SAYS_NOTHING
        rows, outputs, uncertainty = rows[told], outputs[told], uncertainty[told]
    pending = history.space.encode([*history.pending.values()] if running else [])
    data = TrainingData(
        seen.x[rows], outputs, seen.slopes[rows], uncertainty, rows, pending, settled
    )
    if not (failed := data.failed).any():
        return data
    return data.select(~failed | failures.blamed(data.x, failed, rows, history.space.categorical))
