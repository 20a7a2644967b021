import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from experiments.benchmarks import regret
from experiments.harness import tuners
from experiments.tasks import problems
from lazygp_jax.objectives.functions import FUNCTIONS
from lazygp_jax.space.encoding import Space

SCRIPT = Path(__file__).parents[2] / "scripts" / "benchmark.py"
NEAR_OPTIMUM = {
    "branin": [3, 2],
    "hartmann6": [0.2, 0.15, 0.5, 0.3, 0.3, 0.65],
    "ackley10": [0] * 10,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_stated_minima_are_what_scipy_finds(name):
    box = FUNCTIONS[name]
    found = scipy.optimize.minimize(box.function, NEAR_OPTIMUM.get(name, [1.05] * len(box.bounds)))
    assert found.fun == pytest.approx(box.minimum, abs=1e-6)


def test_the_real_tables_have_their_levels_and_a_best_row(data_dir):
    for name, size in (("fcnet", 62_208), ("nasbench201", 15_625)):
        problem = problems.load(name, data_dir)
        space = Space(problem.space)
        assert space.size == size and min(map(problem.regret, space.grid())) == 0


def test_the_score_is_a_geometric_mean_of_ratios():
    flat = np.ones(100)
    results = {
        name: {"Optuna GP": 2 * flat, "ours": level * flat}
        for name, level in zip(problems.TABLES, (0.02, 2.0), strict=True)
    }
    assert "| **score, real tables** | 0.10 | 0.10 |" in regret.table("", results).grid()


def test_simulated_workers_keep_that_many_trials_running():
    problem, running = problems.load("branin"), []
    tuner = tuners.Ours(tuners.Setup(problem.space, 0), strategy="random")

    def count(params):
        running.append(sum(trial.state == "running" for trial in tuner.study.trials))
        return problem.regret(params)

    curve = regret.simulate(tuner, problems.Problem(problem.space, count), 0, 20, workers=8)
    assert running == [8] * 13 + [7, 6, 5, 4, 3, 2, 1] and curve[-1] == tuner.study.best.value


def test_the_script_prints_a_table_and_names_missing_data(tmp_path):
    command = [sys.executable, SCRIPT, "regret", "--n_seeds=1", f"--plot={tmp_path}/p.png"]
    done = subprocess.run([*command, "--problems=branin"], capture_output=True, text=True)
    assert "| branin |" in done.stdout and (tmp_path / "p.png").exists()
    done = subprocess.run([*command, "--problems=fcnet"], capture_output=True, text=True)
    assert done.returncode == 1 and "--data_dir" in done.stderr and "Traceback" not in done.stderr
