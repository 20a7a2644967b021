"""Adding a row to a Cholesky factor, beside making the factor anew."""

from __future__ import annotations

import functools
import statistics

import jax
import numpy as np
import scipy.linalg
from ml_collections import ConfigDict

from experiments.benchmarks.timed.stopwatch import (
    MS,
    in_fresh_process,
    refuse_cpu_time,
    seconds,
    timed,
)
from experiments.harness.report import Report, Table
from experiments.harness.session import Session
from experiments.harness.usage import UsageError
from lazygp_jax import gp

_DIMENSIONS = 5
_REPEATS = 31
_FACTORISATIONS = 5
_JITTER = 1e-6


@jax.enable_x64(True)
def _measure(rows: int) -> dict[str, float]:
    """Median seconds."""
    x = np.random.default_rng(0).random((rows, _DIMENSIONS))
    kernel = gp.Kernel(0.5)
    state = gp.init(kernel, x, x[:, 0], size=rows - _REPEATS)
    append = jax.jit(gp.append, donate_argnums=0)
    appends = []
    for point in x[-_REPEATS:]:
        state, elapsed = timed(lambda *a: jax.block_until_ready(append(*a)), state, point, point[0])
        appends.append(elapsed)

    matrix = np.asfortranarray(gp.covariance(kernel, state.x, state.x) + _JITTER * np.eye(rows))
    factorise = functools.partial(
        scipy.linalg.lapack.dpotrf, lower=True, clean=False, overwrite_a=True
    )
    factorisations = []
    for _ in range(_FACTORISATIONS):
        lower = matrix.copy(order="F")
        factorisations.append(seconds(factorise, lower))

    solve = functools.partial(scipy.linalg.blas.dtrsv, lower, x[:, 0], lower=1)
    return {
        "our append": statistics.median(appends),
        "LAPACK's Cholesky": statistics.median(factorisations),
        "a triangular solve": statistics.median(seconds(solve) for _ in range(_REPEATS)),
    }


def times(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    if config.rows <= _REPEATS:
        raise UsageError(f"--config.rows must be more than {_REPEATS}.")
    runs = session.map(
        lambda turn: {"seconds": in_fresh_process(_measure, config.rows)}, turn=range(config.rounds)
    )
    rows = [
        [name, MS * np.median([run["seconds"][name] for run in runs])]
        for name in runs[0]["seconds"]
    ]
    return Report({"append": Table.rounded("Medians.", [f"at {config.rows:,} rows", "ms"], rows)})
