"""A short tour that `make test-oldest` also makes on the oldest versions that we declare."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import lazygp_jax as lgp
from lazygp_jax.dashboard import report


def test_the_readmes_first_example(tmp_path):
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", readme, re.S)[1]
    script = f"{example}\nassert any(trial.origin == 'model' for trial in study.trials)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("kind", [lgp.Float(0, 20), lgp.Int(0, 20)], ids=["float", "int"])
def test_a_study_of_one_parameter_and_its_report(tmp_path, kind):
    study = lgp.Study({"x": kind}, direction="minimize", seed=0, directory=tmp_path)
    study.optimize(lambda params: (params["x"] - 7) ** 2, 12, progress=False)
    assert study.best.value < 0.1
    assert lgp.plots.importances(study) == {"x": 1}
    assert "Convergence" in report.render(tmp_path)


@pytest.mark.parametrize("count", [2, 5])
def test_a_hypervolume(count):
    names = list("abcde")[:count]
    goal = {"direction": dict.fromkeys(names, "minimize"), "thresholds": dict.fromkeys(names, 2)}
    study = lgp.Study({"x": [0, 1]}, **goal)
    study.add({"x": 0}, dict.fromkeys(names, 0))
    assert lgp.plots.hypervolume(study).data[0].y[0] == pytest.approx(2**count, rel=0.05)


def test_optunas_sampler_and_pruner():
    import optuna

    from lazygp_jax.integrations.optuna import LazyGPPruner, LazyGPSampler

    def objective(trial):
        trial.report(value := (trial.suggest_float("x", 0, 20) - 7) ** 2, 0)
        if trial.should_prune():
            raise optuna.TrialPruned
        return value

    sampler = LazyGPSampler(seed=0, constraints_func=lambda trial: [8 - trial.params["x"]])
    study = optuna.create_study(sampler=sampler, pruner=LazyGPPruner(1))
    study.optimize(objective, 15)
    assert 8 <= study.best_params["x"] < 8.5
