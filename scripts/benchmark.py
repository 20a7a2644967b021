"""Benchmarks beside other tuners.

Usage: python scripts/benchmark.py [speed|regret|traps|failures|batches|gradients|priors]... [flags]

With no name it runs `speed`. docs/benchmarks.md describes each.
"""

from __future__ import annotations

import ast
import sys
from pathlib import Path
from typing import Any

from absl import app, flags, logging

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks import checks, problems, regret, speed, startup  # noqa: E402

SIZES = flags.DEFINE_multi_integer("size", [100, 1000, 5000, 10000], "speed: n.", lower_bound=20)
PROBLEMS = flags.DEFINE_list("problems", [*problems.STANDARD, *problems.EXTRA], "regret: which.")
WORKERS = flags.DEFINE_integer("workers", 1, "regret: simulated workers.", lower_bound=1)
TUNER = flags.DEFINE_enum("tuner", "lazygp", ["lazygp", "lazygp_sampler"], "regret: which of ours.")
PLOT = flags.DEFINE_string("plot", "results/regret.png", "regret: where to save the curves.")
SETTINGS = flags.DEFINE_multi_string("set", [], "regret, traps, failures: a setting, NAME=VALUE.")
FIRST_SEED = flags.DEFINE_integer("first_seed", 0, "Tune on seeds from 100; report on 0 to 9.")
N_SEEDS = flags.DEFINE_integer("n_seeds", 10, "How many seeds.", lower_bound=1)
DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder with tabular/ and parkinsons/.")


def _settings() -> dict[str, Any]:
    settings = {}
    for name, _, text in (entry.partition("=") for entry in SETTINGS.value):
        try:
            settings[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            settings[name] = text
    return settings


def _regret(seeds: range, data_dir: Path | None) -> str:
    for name in PROBLEMS.value:  # a missing table should stop the run now, not in ten minutes
        problems.load(name, data_dir)
    results = {
        name: regret.measure(name, TUNER.value, seeds, WORKERS.value, data_dir, _settings())
        for name in PROBLEMS.value
    }
    regret.plot(results, Path(PLOT.value))
    return regret.table(results)


def main(argv: list[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    seeds = range(FIRST_SEED.value, FIRST_SEED.value + N_SEEDS.value)
    data_dir = Path(DATA_DIR.value) if DATA_DIR.value else None
    benchmarks = {
        "speed": lambda: speed.run(SIZES.value),
        "startup": startup.run,
        "regret": lambda: _regret(seeds, data_dir),
        "traps": lambda: checks.traps(seeds, _settings()),
        "failures": lambda: checks.failures(seeds, _settings()),
        "gradients": lambda: checks.gradients(seeds, data_dir),
        "batches": lambda: checks.batches(seeds),
        "priors": lambda: checks.priors(seeds),
    }
    for name in argv[1:] or ["speed"]:
        if name not in benchmarks:
            raise app.UsageError(
                f"No benchmark is called {name!r}; choose from {list(benchmarks)}."
            )
        try:
            print(benchmarks[name](), end="\n\n", flush=True)
        except ValueError as error:
            sys.exit(str(error))
        except ModuleNotFoundError as error:
            sys.exit(
                f'{error}. The benchmarks need: pip install ".[examples,optuna]" torch greenlet'
            )


if __name__ == "__main__":
    app.run(main)
