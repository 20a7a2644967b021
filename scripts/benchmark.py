"""Benchmarks beside other tuners.

Usage: python scripts/benchmark.py NAME... [flags]

With no name it runs `speed`. docs/benchmarks.md describes each.
"""

from __future__ import annotations

import ast
import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from absl import app, flags, logging

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments.benchmarks import (
    ablations,
    bbob,
    checks,
    curves,
    goals,
    regret,
    stepwise,
    transfer,
)
from experiments.benchmarks import noise as noisy
from experiments.benchmarks.timed import features as feature_speed
from experiments.benchmarks.timed import speed, startup, training
from experiments.tasks import curves as curve_tasks
from experiments.tasks import problems

SIZES = flags.DEFINE_multi_integer("size", speed.SIZES, "speed: n.", lower_bound=10)
PROBLEMS = flags.DEFINE_list("problems", [*problems.STANDARD, *problems.EXTRA], "regret: which.")
TASKS = flags.DEFINE_enum("tasks", "held_out", [*curve_tasks.TASKS], "Which set of tasks.")
WORKERS = flags.DEFINE_integer("workers", 1, "regret, curves: simulated workers.", lower_bound=1)
TUNER = flags.DEFINE_enum("tuner", "lazygp", ["lazygp", "lazygp_sampler"], "Which of ours.")
PLOT = flags.DEFINE_string("plot", None, "Where to save the picture; by default results/NAME.png.")
SETTINGS = flags.DEFINE_multi_string("set", [], "A setting of ours, NAME=VALUE.")
FIRST_SEED = flags.DEFINE_integer("first_seed", 0, "Tune on seeds from 100; report on 0 to 9.")
N_SEEDS = flags.DEFINE_integer("n_seeds", 10, "How many seeds.", lower_bound=1)
DATA_DIR = flags.DEFINE_string(
    "data_dir", None, "The folder with hpo/, tabular/ and the data sets."
)


def _settings() -> dict[str, Any]:
    settings = {}
    for name, _, text in (entry.partition("=") for entry in SETTINGS.value):
        try:
            settings[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            settings[name] = text
    return settings


def _picture(name: str) -> Path:
    return Path(PLOT.value or f"results/{name}.png")


def _speed() -> str:
    steps = speed.measure(SIZES.value)
    speed.plot(steps, _picture("speed"))
    return speed.table(steps)


def _regret(seeds: range, data_dir: Path | None) -> str:
    for name in PROBLEMS.value:  # a missing table should stop the run now, not in ten minutes
        problems.load(name, data_dir)
    results = {
        name: regret.measure(name, TUNER.value, seeds, WORKERS.value, data_dir, _settings())
        for name in PROBLEMS.value
    }
    regret.plot(results, _picture("regret"))
    return regret.table(results)


def _curves(seeds: range, data_dir: Path | None) -> str:
    names = curve_tasks.TASKS[TASKS.value]
    results = curves.measure(names, TUNER.value, seeds, WORKERS.value, data_dir, _settings())
    curves.plot(results, _picture("curves"))
    return curves.table(names, results)


def _goals(benchmark: str, seeds: range, data_dir: Path | None) -> str:
    names = goals.names(benchmark, TASKS.value)
    results = goals.measure(benchmark, names, TUNER.value, seeds, data_dir, _settings())
    return goals.table(names, results)


def main(argv: list[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    seeds = range(FIRST_SEED.value, FIRST_SEED.value + N_SEEDS.value)
    data_dir = Path(DATA_DIR.value) if DATA_DIR.value else None
    benchmarks: dict[str, Callable[[], str]] = {
        "speed": _speed,
        "append": speed.appends,
        "startup": startup.run,
        "features": lambda: feature_speed.run(data_dir),
        "curves": lambda: _curves(seeds, data_dir),
        **{
            kind: functools.partial(
                stepwise.table, kind, TASKS.value, seeds, data_dir, **_settings()
            )
            for kind in stepwise.PEERS
        },
        "forecasts": lambda: stepwise.coverage(TASKS.value, seeds, data_dir),
        "noise": lambda: noisy.table(TASKS.value, seeds, data_dir),
        "intervals": lambda: noisy.intervals(seeds),
        "summary": lambda: noisy.checked_summary(data_dir),
        "transfer": lambda: transfer.table(TASKS.value, seeds, data_dir),
        "population": lambda: importlib.import_module(
            "experiments.benchmarks.timed.population"
        ).table(),
        "sklearn": lambda: importlib.import_module("experiments.benchmarks.search_cv").table(seeds),
        "training": lambda: training.run(seeds, data_dir),
        **{name: functools.partial(_goals, name, seeds, data_dir) for name in goals.PEERS},
        "regret": lambda: _regret(seeds, data_dir),
        "bbob": lambda: bbob.table(bbob.measure(bbob.INSTANCES[TASKS.value], _settings())),
        "ablations": lambda: ablations.table(seeds, data_dir),
        "pure": lambda: checks.pure(seeds),
        "traps": lambda: checks.traps(seeds, _settings()),
        "failures": lambda: checks.failures(seeds, _settings()),
        "outages": lambda: checks.outages(seeds, _settings()),
        "gradients": lambda: checks.gradients(seeds, data_dir),
        "batches": lambda: checks.batches(seeds),
        "priors": lambda: checks.priors(seeds),
    }
    if unknown := [name for name in argv[1:] if name not in benchmarks]:
        raise app.UsageError(f"No benchmark is called {unknown[0]!r}; choose from {[*benchmarks]}.")
    for name in argv[1:] or ["speed"]:
        try:
            print(benchmarks[name](), end="\n\n", flush=True)
        except ValueError as error:
            sys.exit(str(error))
        except ModuleNotFoundError as error:
            sys.exit(f'{error}. The benchmarks need: pip install ".[dev]"')


if __name__ == "__main__":
    app.run(main)
