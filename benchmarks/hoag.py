"""python -m benchmarks.hoag [--data_dir=FOLDER]: the config `hoag_grid`."""

from absl import app, flags, logging

from experiments.harness import runner

DATA_DIR = flags.DEFINE_string("data_dir", None, "Where the data is. By default, download it.")
ROWS = flags.DEFINE_integer("rows", None, "How many posts to use. By default, all.")
REPEATS = flags.DEFINE_integer("repeats", None, "Each time is a median of so many.", lower_bound=1)


def main(_: list[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    fields = {flag.name: flag.value for flag in (ROWS, REPEATS) if flag.present}
    with runner.exit_on_mistakes():
        runner.print_afresh("hoag_grid", fields, DATA_DIR.value)


if __name__ == "__main__":
    app.run(main)
