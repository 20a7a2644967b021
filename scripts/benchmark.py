"""Runs benchmarks afresh, and prints their tables.

Usage: python scripts/benchmark.py NAME... [flags]

Each name is a config, and each flag one of its fields. With no name it runs `speed`. To resume a
run, or to enter a tuner of your own, use scripts/reproduce.py.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from absl import app, flags, logging

from lazygp_jax import extras

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # experiments/ is not installed

SIZES = flags.DEFINE_multi_integer("size", None, "speed: n.", lower_bound=10)
PROBLEMS = flags.DEFINE_list("problems", None, "regret: which.")
TASKS = flags.DEFINE_enum("tasks", "held_out", ["development", "held_out"], "Which set of tasks.")
WORKERS = flags.DEFINE_integer("workers", 1, "regret, curves: simulated workers.", lower_bound=1)
TUNER = flags.DEFINE_enum("tuner", "lazygp", ["lazygp", "lazygp_sampler"], "Which of ours.")
PLOT = flags.DEFINE_string("plot", None, "Where to save the picture; by default results/NAME.png.")
SETTINGS = flags.DEFINE_multi_string("set", [], "A setting of ours, NAME=VALUE.")
FIRST_SEED = flags.DEFINE_integer("first_seed", 0, "Tune on seeds from 100; report on 0 to 9.")
N_SEEDS = flags.DEFINE_integer("n_seeds", 10, "How many seeds.", lower_bound=1)
DATA_DIR = flags.DEFINE_string(
    "data_dir", None, "The folder with hpo/, tabular/ and the data sets."
)

_BBOB_INSTANCES = {"development": 1, "held_out": 11}
_THROUGH_OPTUNA = ("regret", "curves", "curves_parallel", "fronts", "limits", "trees")


def translate(name: str) -> tuple[str, dict[str, Any]]:
    """The config that a name and the flags stand for, and its fields."""
    from experiments.harness import settings

    if name == "curves" and WORKERS.value > 1:
        name = "curves_parallel"
    config = settings.load(name, "cpu")
    fields: dict[str, Any] = {
        "seeds": N_SEEDS.value,
        "first_seed": FIRST_SEED.value,
        "settings": tuple(SETTINGS.value),
    }
    if "held_out" in config.get("tasks", ()):
        fields["tasks"] = (TASKS.value,)
    if name == "curves_parallel":
        fields["peers"] = ("tpe_hyperband",)
    if name in ("regret", "curves_parallel") and WORKERS.value > 1:
        fields["workers"] = WORKERS.value
    if name in _THROUGH_OPTUNA:
        fields["tuners"] = (TUNER.value, *config.tuners[1:])
    if name == "regret" and PROBLEMS.value:
        fields["tasks"] = tuple(PROBLEMS.value)
    if name == "speed" and SIZES.value:
        fields["step_sizes"] = tuple(SIZES.value)
    if name == "bbob":
        fields |= {"seeds": 1, "first_seed": _BBOB_INSTANCES[TASKS.value]}
    return name, {field: value for field, value in fields.items() if field in config}


def main(argv: list[str]) -> None:
    from experiments.harness import runner

    logging.set_verbosity(logging.WARNING)
    with runner.exit_on_mistakes():
        wanted = {name: translate(name) for name in argv[1:] or ["speed"]}
        for name, (config, fields) in wanted.items():
            report = runner.print_afresh(config, fields, DATA_DIR.value)
            for figure in report.figures.values():
                path = Path(PLOT.value or f"results/{name}.png")
                path.parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path)


if __name__ == "__main__":
    try:
        extras.require("dev", "matplotlib", "ml_collections")
    except extras.MissingExtra as error:
        sys.exit(str(error))
    app.run(main)
