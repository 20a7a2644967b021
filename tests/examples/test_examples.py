"""Runs each example as a user would, with few trials."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import lazygp_jax as lgp
from tests.support import cluster as clusters
from tests.support.resuming import PauseOnce

EXAMPLES = Path(__file__).parents[2] / "examples"


def printed(folder, *command, env=os.environ):
    path = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    environment = env | {"PATH": path, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run(folder, name, n_trials):
    """The numbers in each line that it prints."""
    out = printed(folder, sys.executable, EXAMPLES / name, str(n_trials))
    return [[float(n) for n in re.findall(r" (\d[\d.]*)", f" {line}")] for line in out.splitlines()]


def test_flax_with_early_stopping(tmp_path):
    (loss, *_), [loaded], (epochs, without_stopping) = run(tmp_path, "flax_early_stopping.py", 12)
    assert loaded == loss < 0.2 and epochs < without_stopping == 360


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("flax_early_stopping.py", {"lr": 0.01, "beta1": 0.9, "weight_decay": 0.01}),
        ("pytorch_report.py", {"lr": 0.01, "width": 16, "optimizer": "adam"}),
    ],
)
def test_a_pause_changes_nothing_in_a_run(tmp_path, name, params):
    pytest.importorskip("torch" if "torch" in name else "flax")
    example, curves = runpy.run_path(EXAMPLES / name), []
    for folder, rule in {"whole": lambda *_: False, "paused": PauseOnce()}.items():
        settings = {"max_steps": example["EPOCHS"], "stopping": rule, "grace_steps": 1, "seed": 0}
        settings |= {"directory": tmp_path / folder, "resumable": True, "strategy": "random"}
        study = lgp.Study({"unused": [0]}, direction="minimize", **settings)
        study.optimize(lambda _: example["train"](params), 1)
        curves.append(study.best.curve)
    assert curves[0] == curves[1] and len(curves[0]) == example["EPOCHS"]
    assert '"op":"resume"' in (tmp_path / "paused/journal.jsonl").read_text().replace(" ", "")


def test_flax_accuracy_against_size(tmp_path):
    accuracies, sizes = zip(*run(tmp_path, "flax_accuracy_and_size.py", 4), strict=True)
    assert len(sizes) > 1 and list(sizes) == sorted(sizes, reverse=True) and accuracies[0] > 0.93
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")


def test_pytorch(tmp_path):
    pytest.importorskip("torch")
    said = run(tmp_path, "pytorch_report.py", 12)
    (accuracy, *_), [loaded], (epochs, without_stopping) = said
    assert loaded == accuracy > 0.93 and epochs < without_stopping == 240


def test_scikit_learn(tmp_path):
    [(accuracy, *_)] = run(tmp_path, "sklearn_svm.py", 6)
    assert accuracy > 0.95 and len(lgp.Study.load(tmp_path / "svm_study").trials) == 6


def test_slurm(tmp_path):
    with clusters.running("slurm") as cluster:
        printed(tmp_path, *cluster.prefix, EXAMPLES / "slurm/tune.sh", "2", env=cluster.env)
    study = lgp.Study.load(tmp_path / "slurm_study")
    assert len(study.trials) == 2 and len(study.best.curve) == 20 and study.best.value > 0.9


@pytest.mark.parametrize("library", ["linen", "nnx"])
def test_a_tutorials_script_as_a_trainable(tmp_path, library):
    name = f"trainable_{library}.py"
    [(accuracy, updates)] = run(tmp_path, name, 8)
    assert accuracy > 0.93 and updates == 120
    assert len(re.findall(r"  # (new|was)", (EXAMPLES / name).read_text())) <= 10
