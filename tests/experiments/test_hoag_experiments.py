import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from experiments.papers.hoag import against_time as hoag_figures
from experiments.papers.hoag import mnist as hoag_mnist
from experiments.tasks import bilevel as hoag_tasks
from lazygp_jax.objectives.data import Dataset


def test_the_three_splits_share_out_every_row_of_both_parts():
    x, y = scipy.sparse.csr_array(np.arange(20.0)[:, None]), np.arange(20)
    dataset = Dataset(x[:14], y[:14], x[14:], y[14:], "")
    splits = hoag_tasks.make_task("20news", dataset, rows=100, seed=0)[:3]
    groups = np.concatenate([x.toarray()[:, 0] for x, _ in splits])
    assert sorted(groups) == list(y)
    assert list(np.concatenate([y for _, y in splits])) == list(np.where(groups < 10, 1, -1))


def test_the_judge_scores_the_problem_that_the_methods_solve(x64):
    rng = np.random.default_rng(0)
    dataset = Dataset(rng.normal(3, 2, (30, 2)), rng.normal(size=30), None, None, "")
    task = hoag_tasks.make_task("parkinsons", dataset, rows=30, seed=0)
    problem, hyper = task.problem(), {"log_gamma": -1.0, "log_penalty": 0.5}
    offset = problem.inner(problem.params0, hyper)
    matrix = np.array([problem.inner(row, hyper) - offset for row in np.eye(10)])
    wanted = problem.outer(np.linalg.solve(matrix, -offset), hyper)
    assert hoag_tasks.judge(task)([-1.0, 0.5])[0] == pytest.approx(float(wanted))


def test_a_race_is_timed_to_the_rivals_best_and_against_its_whole_time():
    def run(arm, seconds, gap):
        return {"dataset": "d", "arm": arm, "seconds": seconds, "gap": np.array(gap)}

    runs = [
        run("grid", [4, 8], [0.1, 0.1]),
        run("exponential", [1, 2], [0.5, 0.2]),
        run("default", [1, 2, 3], [0.5, 0.1, 0.0]),
    ]
    table = hoag_figures._races(runs, ["d"], ["exponential", "grid", "default"])
    assert table.rows == [["d", "grid search", "never", "0.25"]]


def test_mnist_is_shrunk_to_the_means_of_its_middle():
    image = np.zeros((1, 28, 28, 1), np.uint8)
    image[0, 0, 0] = image[0, 2, 4] = 255
    assert hoag_mnist._shrunk(image).tolist() == [[0, 0.25] + [0] * 142]


def test_the_released_command_of_the_benchmark_runs(data_dir):
    command = [
        "-m",
        "benchmarks.hoag",
        f"--data_dir={data_dir}",
        "--rows=60",
        "--repeats=1",
    ]
    printed = subprocess.check_output(
        [sys.executable, *command], cwd=Path(__file__).parents[2], text=True
    )
    assert "| HOAG, compiled |" in printed and "Peak memory" in printed
