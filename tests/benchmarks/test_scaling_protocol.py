import math

import pytest

from experiments.benchmarks.scaling import live, regrets
from experiments.harness import tuners
from experiments.tasks.scaling.descent import STEPS
from experiments.tasks.scaling.jobs import Job
from experiments.tasks.scaling.ladder import Ladder, log


@pytest.mark.parametrize(("key", "size", "runs"), [("copied_4", 16, 16), ("tpe_median", 64, 40)])
def test_only_a_copied_pick_pays_for_its_final_run(key, size, runs):
    finished = []

    def losses(params, rng):
        yield from [1.0] * (STEPS - 1)
        finished.append(params)
        yield params["x"] + params["size"]

    job = Job({"x": log(0.1, 1)}, Ladder.of(size=(1, 4, 16, 64)), lambda s: s["size"], losses)
    baseline = live.BASELINES[key]._replace(who=tuners.RANDOM)
    judged = live.play_baseline(baseline, job, seed=0)

    assert {params["size"] for params in finished[:runs]} == {size}
    runs_by_then = [(budget - baseline.final_run) * 64 // size for budget in baseline.budgets]
    assert runs_by_then[-1] == runs
    best = [min(params["x"] for params in finished[:n]) for n in runs_by_then]
    assert judged == pytest.approx([x + 64 for x in best], abs=1e-4)


def test_tasks_count_equally_and_regret_is_bounded():
    rows = {"some": {"a": {2: [0.0, math.inf]}, "b": {2: [14.0]}}}
    tables = regrets.tables(rows, {"a": (1.0, 2.0), "b": (10.0, 20.0)}, "")
    assert tables["regret"].rows == [["some", "0.20"]]
    assert tables["by_task"].rows == [["a", "some", "2", "0.10"], ["b", "some", "1", "0.40"]]
