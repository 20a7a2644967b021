"""Whether a study with scales knows what it does not know, on made-up ladders."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks.scaling import scaled
from experiments.harness import comparison
from experiments.harness.report import Report, Table, select
from experiments.harness.scores import task_seed
from experiments.harness.session import Run, Session
from experiments.tasks.scaling import bowls

# Each name and seed draws a ladder of its own.
NAMES = {"development": ("smooth", "jumping"), "aside": ("smooth_aside", "jumping_aside")}
_HEADER = (
    "family",
    "budget",
    "exponent held",
    "exponent's width",
    "loss held",
    "loss's width",
    "loss above the best",
    "told that small runs mislead",
    "most of total_cost used",
)


def draw(family: str, seed: int) -> bowls.Bowls:
    return bowls.draw(task_seed(family, seed), jumps=family.startswith("jumping"))


def play(task: str, budget: int, seed: int, **settings: Any) -> Run:
    drawn = draw(task, seed)
    own_seed = task_seed(f"study of {task}", seed)
    train = functools.partial(drawn.train, rng=np.random.default_rng(own_seed))
    study, run = scaled.play(drawn, train, budget, **{"max_steps": 1, "seed": own_seed} | settings)
    scaling = study.scaling()
    exponents = []
    for name, true in (drawn.exponents or {}).items():
        found = scaling[name][bowls.SCALE]
        exponents.append({"true": true, "lower": float(found.lower), "upper": float(found.upper)})
    return run | {
        "exponents": exponents,
        "gap": run["loss"] - drawn.levels[-1],
        "told": any("mislead" in notice for notice in study.notices()),
    }


def _median(values: Sequence[float]) -> float | str:
    return float(np.median(values)) if values else ""


def _cells(runs: Sequence[Run]) -> list[Any]:
    exponents = [each for run in runs for each in run["exponents"]]
    return [
        scaled.share([each["lower"] <= each["true"] <= each["upper"] for each in exponents]),
        _median([each["upper"] - each["lower"] for each in exponents]),
        scaled.share([run["held"] for run in runs]),
        _median([run["predicted"][-1] - run["predicted"][0] for run in runs]),
        _median([run["gap"] for run in runs]),
        scaled.share([run["told"] for run in runs]),
        f"{max(run['spent'] for run in runs):.3f}",
    ]


def coverage(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, NAMES)
    one = functools.partial(play, **comparison.study_settings(config))
    runs = scaled.studies(config, session, names, one)
    rows = [
        [name, budget, *_cells(select(runs, task=name, budget=budget))]
        for name, budget in itertools.product(names, config.budgets)
    ]
    caption = (
        "How often the 95% intervals hold the truth. Widths and losses are medians. "
        "The budget is in runs of the largest size that may be run."
    )
    return Report({"honesty": Table.rounded(comparison.caption(config, caption), _HEADER, rows)})
