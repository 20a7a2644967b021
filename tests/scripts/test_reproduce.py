import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from experiments.harness import settings

SCRIPT = Path(__file__).parents[2] / "scripts/reproduce.py"


def command(folder, *flags):
    return [sys.executable, SCRIPT, "--size=smoke", f"--data_dir={folder}", *flags]


def reproduce(folder, *flags):
    return subprocess.run(command(folder, *flags), cwd=folder, capture_output=True, text=True)


def test_list_and_show(tmp_path):
    listed = reproduce(tmp_path, "--list").stdout.splitlines()
    assert [line.split()[0] for line in listed] == settings.names()
    shown = reproduce(tmp_path, "--config=lazy_table1", "--config.seeds=7", "--show")
    assert "seeds = 7" in shown.stdout and not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--list"),
        (["lazy_fig4", "curvs"], "Did you mean curves"),
        (["shapes", "--tuner", "mine.py:method"], "There is no file"),
        (["--config=lazy_fig4", "--size=huge"], "smoke|cpu|paper"),
        (["--config=lazy_fig4", "--device=cpu:9"], "no device 'cpu:9'"),
        (["--config=lazy_fig4", f"--output_dir={SCRIPT}"], "Not a directory"),
        (["--config=accsmbo_fig4"], "https://"),
    ],
)
def test_a_mistake_gives_a_message_and_no_traceback(tmp_path, flags, message):
    done = reproduce(tmp_path, *flags)
    assert done.returncode == 1 and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_command_resumes_within_a_run(tmp_path, stop):
    fields = ["--config.arms=random", "--config.n_trials=600"]
    flags = ["--config=thesis_functions", "--device=cpu", *fields]
    folder = tmp_path / "results/thesis_functions/smoke"

    def journal():
        return b"".join(path.read_bytes() for path in folder.glob("unfinished/*/*/journal.jsonl"))

    with subprocess.Popen(command(tmp_path, *flags), cwd=tmp_path, stderr=subprocess.PIPE) as first:
        while journal().count(b"\n") < 20:
            assert first.poll() is None, first.stderr.read()
            time.sleep(0.002)
        first.send_signal(stop)
        said = first.stderr.read().decode()
    if stop == signal.SIGINT:
        assert first.returncode == 130 and "resume" in said and "Traceback" not in said
    assert journal()

    assert "--config.n_trials=600" in reproduce(tmp_path, *flags).stdout
    (raw,) = folder.glob("raw/*.json")
    values = json.loads(raw.read_text())["values"]
    assert len(values) == len(set(values)) == 600


def test_a_killed_benchmark_goes_on_from_its_finished_runs(tmp_path):
    flags = ["regret", "--config.seeds=30"]
    raw = tmp_path / "results/regret/smoke/raw"

    def finished():
        return {path: path.stat().st_mtime_ns for path in raw.glob("*.json")}

    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command(tmp_path, *flags), cwd=tmp_path, **quiet) as first:
        while len(finished()) < 2:
            assert first.poll() is None
            time.sleep(0.002)
        first.kill()
    before = finished()
    resumed = reproduce(tmp_path, *flags).stdout
    assert len(before) < len(finished()) == 30 and before.items() <= finished().items()
    assert "| branin |" in resumed and resumed == reproduce(tmp_path, *flags, "--fresh").stdout
