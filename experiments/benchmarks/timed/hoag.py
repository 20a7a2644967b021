"""HOAG on 20 Newsgroups, beside a grid of scikit-learn's fits."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict
from sklearn.linear_model import LogisticRegression

from experiments.benchmarks.timed.stopwatch import in_fresh_process, peak_gb, refuse_cpu_time, timed
from experiments.harness.report import Report, Table
from experiments.harness.session import Run, Session
from experiments.harness.usage import UsageError
from experiments.tasks.bilevel import BOUNDS, Task, logistic_loss, make_task
from lazygp_jax import bilevel
from lazygp_jax.objectives import data

_GRID_POINTS = 10
_LEAST_ROWS = 30
_BASELINE = "scikit-learn grid, its defaults"


def _hoag(task: Task) -> float:
    return float(bilevel.hoag(*task.problem(), bounds=BOUNDS).value)


def _grid(task: Task, **options: float) -> float:
    models = (
        LogisticRegression(C=0.5 * np.exp(-log_penalty), fit_intercept=False, **options)
        for log_penalty in np.linspace(*BOUNDS, _GRID_POINTS)
    )
    return min(logistic_loss(model.fit(*task.train), task.held_out) for model in models)


def _timed(search: Callable[[], float], repeats: int) -> tuple[float, float]:
    losses, times = zip(*(timed(search) for _ in range(repeats)), strict=True)
    return losses[0], statistics.median(times)


def _measure(data_dir: Path | None, rows: int, repeats: int) -> Run:
    """In a process of its own, where nothing has been compiled."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    task = make_task("20news", data.newsgroups(data_dir), rows, 0)
    searches = {
        "HOAG, first call": _timed(lambda: _hoag(task), 1),
        "HOAG, compiled": _timed(lambda: _hoag(task), repeats),
    }
    memory = peak_gb()
    searches[_BASELINE] = _timed(lambda: _grid(task), repeats)
    searches["scikit-learn grid, tol=1e-7"] = _timed(lambda: _grid(task, tol=1e-7), 1)
    return {"searches": searches, "gb": memory}


def beside_a_grid(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    if config.rows < _LEAST_ROWS:
        raise UsageError(f"--config.rows must be {_LEAST_ROWS} or more.")
    session.load(data.newsgroups)
    (run,) = session.map(
        lambda rows: in_fresh_process(_measure, session.data_dir, rows, config.repeats),
        rows=[config.rows],
    )
    _, baseline = run["searches"][_BASELINE]
    rows = [
        [name, f"{loss:.1f}", elapsed, elapsed / baseline]
        for name, (loss, elapsed) in run["searches"].items()
    ]
    header = ["search", "held-out loss", "seconds", "time, as a ratio"]
    table = Table.rounded("One penalty of a logistic regression.", header, rows)
    memory = f"Peak memory, with loading the data: {run['gb']:.2f} GB."
    return Report({"hoag": table}, notes=[memory])
