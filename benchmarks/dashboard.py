"""python -m benchmarks.dashboard: the config `dashboard`."""

from experiments.harness import runner

if __name__ == "__main__":
    with runner.exit_on_mistakes():
        runner.print_afresh("dashboard", {})
