"""`total_cost`, in any study."""

import itertools
import random

import pytest

import lazygp_jax as lgp
from tests.scales import ladders

STEPS = 5
SPACE = {"x": lgp.Float(0, 1), "layers": lgp.Int(1, 16)}
COSTS = {
    "even": lambda params: 4.0,
    "by params": lambda params: params["layers"] ** 2 / 16,
    "erratic": lambda params: random.Random(params["x"]).lognormvariate(1, 1),
}


def job(cost):
    def train(params):
        for step in range(1, STEPS + 1):
            yield lgp.Step(params["x"] + 1 / step, cost=cost(params) * step / STEPS)

    return train


def random_search(seed=0, **settings):
    return lgp.Study(SPACE, direction="minimize", strategy="random", seed=seed, **settings)


@pytest.mark.parametrize(("costs", "seed"), [*itertools.product(COSTS, range(4))])
def test_it_is_used_and_not_overshot(costs, seed):
    study = random_search(seed, max_steps=STEPS)
    study.optimize(job(COSTS[costs]), total_cost=100, progress=False)
    assert 60 < study.cost_used <= 105
    assert study.cost_used == pytest.approx(sum(trial.cost for trial in study.trials))


def test_it_survives_a_restart(tmp_path):
    train = job(COSTS["even"])
    random_search(directory=tmp_path).optimize(train, 3, total_cost=20, progress=False)
    for _ in range(2):
        study = lgp.Study.load(tmp_path)
        study.optimize(train, total_cost=20, progress=False)
        assert (len(study.trials), study.cost_used) == (5, 20)


def test_workers_share_it():
    study = ladders.study_of(max_steps=ladders.STEPS)
    study.optimize(ladders.stepwise, total_cost=0.3, n_parallel=3, progress=False)
    assert 0.25 < study.cost_used <= 0.3 * 1.05


def test_a_run_that_diverges_is_paid_for(tmp_path):
    def train(params):
        yield lgp.Step(1.0, cost=1)
        yield lgp.Step(float("inf"), cost=2)

    random_search(directory=tmp_path).optimize(train, 1, progress=False)
    assert lgp.Study.load(tmp_path).cost_used == 2


def test_a_job_that_reports_no_cost_is_named_and_its_result_kept():
    study = random_search()
    with pytest.raises(ValueError, match="trial 0 has reported none"):
        study.optimize(lambda params: params["x"], total_cost=10, progress=False)
    assert [trial.state for trial in study.trials] == ["complete"]


@pytest.mark.parametrize("limit", [-1, float("nan"), "1e18", True])
def test_a_limit_that_is_no_number_is_refused(limit):
    with pytest.raises(ValueError, match="total_cost must be a number"):
        random_search().optimize(job(COSTS["even"]), total_cost=limit)


@pytest.mark.parametrize("limit", [{"n_trials": 45}, {"total_steps": 300}])
def test_a_limit_that_is_no_cost_still_reaches_every_size(limit):
    study = ladders.study_of(max_steps=ladders.STEPS)
    study.optimize(ladders.stepwise, **limit, progress=False)
    widths = [trial.params["width"] for trial in study.trials]
    assert min(map(widths.count, ladders.SIZES)) >= 8
    assert study.scaling()["lr"]["width"].upper < 0
