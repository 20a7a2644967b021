"""Runs each example as a user would, with few trials."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lazygp_jax as lgp
from tests.support import cluster as clusters

EXAMPLES = Path(__file__).parents[2] / "examples"


def printed(folder, *command, env=os.environ):
    path = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    environment = env | {"PATH": path, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run(folder, name, n_trials, *more):
    """The numbers in each line that it prints."""
    out = printed(folder, sys.executable, EXAMPLES / name, str(n_trials), *more)
    return [[float(n) for n in re.findall(r" (\d[\d.]*)", f" {line}")] for line in out.splitlines()]


def check_that_it_resumed(study):
    events = [json.loads(line) for line in (study / "journal.jsonl").read_text().splitlines()[1:]]
    reports = [(event["id"], event["step"]) for event in events if event["op"] == "report"]
    assert len(reports) == len(set(reports)) and any(event["op"] == "resume" for event in events)


@pytest.mark.parametrize("stopping", [[], ["halving"]])
def test_flax_with_early_stopping(tmp_path, stopping):
    said = run(tmp_path, "flax_early_stopping.py", 12, *stopping)
    (loss, *_), [loaded], (epochs, without_stopping) = said
    assert loaded == loss < 0.2 and epochs < without_stopping == 360
    if stopping:
        check_that_it_resumed(tmp_path / "flax_study")


def test_flax_accuracy_against_size(tmp_path):
    accuracies, sizes = zip(*run(tmp_path, "flax_accuracy_and_size.py", 4), strict=True)
    assert len(sizes) > 1 and list(sizes) == sorted(sizes, reverse=True) and accuracies[0] > 0.93
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("stopping", [[], ["halving"]])
def test_pytorch(tmp_path, stopping):
    pytest.importorskip("torch")
    said = run(tmp_path, "pytorch_report.py", 12, *stopping)
    (accuracy, *_), [loaded], (epochs, without_stopping) = said
    assert loaded == accuracy > 0.93 and epochs < without_stopping == 240
    if stopping:
        check_that_it_resumed(tmp_path / "torch_study")


def test_scikit_learn(tmp_path):
    [(accuracy, *_)] = run(tmp_path, "sklearn_svm.py", 6)
    assert accuracy > 0.95 and len(lgp.Study.load(tmp_path / "svm_study").trials) == 6


def test_slurm(tmp_path):
    with clusters.running("slurm") as cluster:
        printed(tmp_path, *cluster.prefix, EXAMPLES / "slurm/tune.sh", "2", env=cluster.env)
    study = lgp.Study.load(tmp_path / "slurm_study")
    assert len(study.trials) == 2 and len(study.best.curve) == 20 and study.best.value > 0.9
