"""python -m benchmarks.storage [FOLDER]: the config `storage`."""

import sys

from experiments.harness import runner

if __name__ == "__main__":
    with runner.exit_on_mistakes():
        runner.print_afresh("storage", {"folder": sys.argv[1]} if sys.argv[1:] else {})
