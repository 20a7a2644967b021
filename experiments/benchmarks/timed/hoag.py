"""HOAG on the whole of 20 Newsgroups, beside a grid of ten scikit-learn fits.

python -m benchmarks.hoag [--data_dir=FOLDER]
"""

from __future__ import annotations

import resource
import sys
from collections.abc import Callable

import jax
import numpy as np
from absl import app, flags
from sklearn.linear_model import LogisticRegression

from experiments.harness.tables import markdown
from experiments.harness.timing import timed
from experiments.tasks import bilevel as hoag_tasks
from experiments.tasks.bilevel import BOUNDS, Task
from lazygp_jax import bilevel
from lazygp_jax.objectives import data

_DATA_DIR = flags.DEFINE_string("data_dir", None, "Where the data is. By default, download it.")
_ROWS = flags.DEFINE_integer("rows", 18_846, "How many posts to use.", lower_bound=30)
_REPEATS = flags.DEFINE_integer("repeats", 3, "Each time is a median of so many.", lower_bound=1)


def _hoag(task: Task) -> float:
    return bilevel.hoag(*task.problem(), bounds=BOUNDS).value


def _grid(task: Task, **options: float) -> float:
    models = (
        LogisticRegression(C=0.5 * np.exp(-log_penalty), fit_intercept=False, **options)
        for log_penalty in np.linspace(*BOUNDS, 10)
    )
    return min(hoag_tasks.logistic_loss(m.fit(*task.train), task.held_out) for m in models)


def _timed(search: Callable[[], float], repeats: int) -> tuple[float, float]:
    results = [timed(search) for _ in range(repeats)]
    return results[0][0], float(np.median([seconds for _, seconds in results]))


def main(_: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        task = hoag_tasks.make_task("20news", data.newsgroups(_DATA_DIR.value), _ROWS.value, 0)
    except data.DataError as error:
        sys.exit(str(error))
    results = {
        "HOAG, first call": _timed(lambda: _hoag(task), 1),
        "HOAG, compiled": _timed(lambda: _hoag(task), _REPEATS.value),
    }
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    default = results["scikit-learn grid, its defaults"] = _timed(
        lambda: _grid(task), _REPEATS.value
    )
    results["scikit-learn grid, tol=1e-7"] = _timed(lambda: _grid(task, tol=1e-7), 1)
    rows = [[name, f"{loss:.1f}", s, s / default[1]] for name, (loss, s) in results.items()]
    print(markdown(["search", "held-out loss", "seconds", "time, as a ratio"], rows))
    print(f"\nPeak memory, with loading the data: {peak_gb:.2f} GB.")


if __name__ == "__main__":
    app.run(main)
