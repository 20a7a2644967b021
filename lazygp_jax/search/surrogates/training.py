"""What the model is told of a history: results, unfinished runs' estimates, and real failures."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.core.history import History
from lazygp_jax.search import failures, forecasts
from lazygp_jax.search.surrogates import estimates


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
    is_for_a_batch: bool = False  # so many rows are new each time that the factor is made afresh

    @property
    def failed(self) -> np.ndarray:
        return np.isnan(self.outputs[:, 0])

    @property
    def ranked_losses(self) -> np.ndarray:
        """With one objective: NaN for a result that failed or broke a constraint."""
        return np.where((self.outputs[:, 1:] > 0).any(axis=1), np.nan, self.outputs[:, 0])

    def select(self, rows: np.ndarray) -> TrainingData:
        uncertainty = None if self.uncertainty is None else self.uncertainty[rows]
        return self._replace(
            x=self.x[rows],
            outputs=self.outputs[rows],
            slopes=self.slopes[rows],
            uncertainty=uncertainty,
            result=self.result[rows],
        )

    def column(self, output: int) -> TrainingData:
        if output == 0:
            return self._replace(outputs=self.outputs[:, :1])
        unknown = np.full_like(self.slopes, np.nan)
        return self._replace(
            outputs=self.outputs[:, [output]], slopes=unknown, slopes_are_rows=False
        )


def _with_running_estimates(data: TrainingData, history: History, max_steps: int) -> TrainingData:
    """Running trials that have a forecast become rows, numbered as if they had just ended."""
    found = estimates.of_running(history, max_steps)
    if found is None or data.uncertainty is None:
        return data
    has_reported = np.isin([*history.pending], [*forecasts.running_curves(history)])
    x = data.running[has_reported]
    return data._replace(
        x=np.vstack([data.x, x]),
        outputs=np.vstack([data.outputs, found.outputs]),
        slopes=np.vstack([data.slopes, np.full_like(x, np.nan)]),
        uncertainty=np.append(data.uncertainty, found.uncertainty),
        result=np.append(data.result, len(history) + np.arange(len(x))),
        running=data.running[~has_reported],
    )


def gather(
    history: History,
    max_steps: int | None,
    rows: np.ndarray,
    settled: int,
    *,
    running: bool = True,
) -> TrainingData:
    """Without `max_steps`, a stopped run counts with its last report."""
    seen = history.arrays()
    if history.superseded:
        rows = rows[~np.isin(rows, [*history.superseded])]
    pending = history.space.encode([*history.pending.values()] if running else [])
    data = TrainingData(
        seen.x[rows], seen.outputs[rows], seen.slopes[rows], None, rows, pending, settled
    )
    if max_steps is not None:
        data = data._replace(**estimates.of_results(history, rows, max_steps)._asdict())
        if running:
            data = _with_running_estimates(data, history, max_steps)
    failed = data.failed
    if not failed.any():
        return data
    blamed = failures.blamed(data.x, failed, data.result, history.space.categorical)
    return data.select(~failed | blamed)
