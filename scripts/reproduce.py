"""Reproduces a table or figure of the papers, or one of our own results.

    python scripts/reproduce.py --list
    python scripts/reproduce.py lazy_table1 --size=cpu --config.seeds=5
    python scripts/reproduce.py live --data_dir=DATA --tuner=my_file.py:my_method

--config.FIELD=VALUE changes any field, and --show prints them. Run a command again to resume it.
"""

from __future__ import annotations

import signal
import sys
from pathlib import Path

from absl import app, flags, logging

from lazygp_jax import extras

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # experiments/ is not installed

CONFIG = flags.DEFINE_string("config", None, "The experiment's name, if it is not given alone.")
TUNERS = flags.DEFINE_multi_string("tuner", [], "FILE.py:NAME of a tuner to add to the table.")
LIST = flags.DEFINE_bool("list", False, "List the experiments.")
SHOW = flags.DEFINE_bool("show", False, "Print the config's fields, and run nothing.")
SIZE = flags.DEFINE_enum(
    "size", "cpu", ["smoke", "cpu", "paper"], "Seconds, two cores' work, or as in the paper."
)
DATA_DIR = flags.DEFINE_string("data_dir", None, "Read data from here, and download nothing.")
OUTPUT_DIR = flags.DEFINE_string("output_dir", "results", "Results go in its folder NAME/SIZE.")
DEVICE = flags.DEFINE_string("device", None, "cpu, gpu, tpu or gpu:1. By default, JAX's choice.")
CPU_TIME = flags.DEFINE_bool("cpu_time", False, "Time by the CPU's clock, for a busy machine.")
FRESH = flags.DEFINE_bool("fresh", False, "Discard the runs that are already in the folder.")


def run(name: str, overrides: list[str]) -> None:
    from experiments.harness import runner

    text, folder = runner.reproduce(
        name,
        SIZE.value,
        Path(OUTPUT_DIR.value).expanduser(),
        overrides=overrides,
        data_dir=Path(DATA_DIR.value) if DATA_DIR.value else None,
        device=DEVICE.value,
        fresh=FRESH.value,
        cpu_time=CPU_TIME.value,
    )
    print(f"{text}\nWritten to {folder}")


def main(arguments: list[str]) -> None:
    from experiments.harness import runner, settings

    logging.set_verbosity(logging.WARNING)  # JAX reports each backend that it does not find
    names = [word for word in arguments if not word.startswith("-")]
    if CONFIG.value is not None:
        names.insert(0, CONFIG.value)
    overrides = [word for word in arguments if word.startswith("-")]
    overrides += [settings.TUNER_FLAG + tuner for tuner in TUNERS.value]

    if LIST.value:
        print("\n".join(f"{name:<19} {settings.summary(name)}" for name in settings.names()))
        return
    if not names:
        sys.exit("Name an experiment, as in: reproduce.py lazy_fig4. --list shows the names.")
    with runner.exit_on_mistakes():
        # Every name and flag is checked before the first run begins.
        configs = [settings.load(name, SIZE.value, overrides) for name in names]
        for name, config in zip(names, configs, strict=True):
            if SHOW.value:
                print("\n".join(f"{field} = {value}" for field, value in config.items()))
            else:
                run(name, overrides)


def parse(argv: list[str]) -> list[str]:
    """What absl does not know is left for the config."""
    try:
        return flags.FLAGS(argv, known_only=True)[1:]
    except flags.Error as error:
        sys.exit(f"{error}. See --help.")


if __name__ == "__main__":
    try:
        extras.require("examples", "flax", "matplotlib", "ml_collections", "sklearn")
    except extras.MissingExtra as error:
        sys.exit(str(error))
    try:
        app.run(main, flags_parser=parse)
    except KeyboardInterrupt:
        print("\nInterrupted. Run the same command, without --fresh, to resume.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
