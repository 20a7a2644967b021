import pickle
import subprocess
import sys

import optuna
import pytest
from optuna.testing import pytest_samplers

from lazygp_jax.integrations._mirror import Mirror
from lazygp_jax.integrations.optuna import LazyGPSampler
from lazygp_jax.search.surrogates.factor_cache import FactorCache

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnSuite(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    # Most cases run too few trials to reach the model, unless it starts after the first.
    @pytest.fixture(params=[{}, {"n_startup_trials": 0}], ids=["default", "model_at_once"])
    def sampler(self, request):
        return lambda: LazyGPSampler(seed=0, **request.param)


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 2) ** 2 + (trial.suggest_float("y", -5, 5) + 1) ** 2


def new_study(**arguments):
    return optuna.create_study(sampler=LazyGPSampler(seed=0), **arguments)


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_converges_in_either_direction(direction, sign):
    study = new_study(direction=direction)
    study.optimize(lambda trial: sign * bowl(trial), 25)
    assert abs(study.best_value) < 1e-2


def test_it_keeps_its_factor_and_reads_each_finished_trial_once(monkeypatch):
    calls = []
    for owner, name in ((FactorCache, "_factorise"), (Mirror, "_observe")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=real, n=name: calls.append(n) or f(*a))
    sampler = LazyGPSampler(seed=0, lag=100)
    optuna.create_study(sampler=sampler).optimize(bowl, 30)
    assert (calls.count("_factorise"), calls.count("_observe")) == (1, 29)


def test_it_tunes_inside_a_conditional_branch():
    def objective(trial):
        if trial.suggest_categorical("kind", ["a", "b"]) == "a":
            return 1 + trial.suggest_float("for_a", 0, 1)
        return 20 * (trial.suggest_float("for_b", 0, 1) - 0.8) ** 2

    study = new_study()
    study.optimize(objective, 30)
    assert study.best_value < 1e-3


def test_a_widened_range_keeps_the_history_and_is_used():
    study = new_study()
    study.optimize(lambda trial: (trial.suggest_float("x", 0, 1) - 1.5) ** 2, 8)
    study.optimize(lambda trial: (trial.suggest_float("x", 0, 3) - 1.5) ** 2, 8)
    assert study.best_value < 1e-2


@pytest.mark.parametrize("error", [optuna.TrialPruned, ZeroDivisionError])
def test_it_avoids_where_trials_fail_or_are_pruned(error):
    def objective(trial):
        value = bowl(trial)
        if trial.params["x"] < 0:
            raise error
        return value

    study = new_study()
    study.optimize(objective, 35, catch=(ZeroDivisionError,))
    assert sum(trial.params["x"] < 0 for trial in study.trials[15:]) <= 4


def test_it_works_beside_hyperband_and_an_enqueued_trial():
    def objective(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = new_study(pruner=optuna.pruners.HyperbandPruner(1, 9), study_name="fixed brackets")
    study.enqueue_trial({"x": 4.0})
    study.optimize(objective, 40)
    assert study.trials[0].params["x"] == 4 and study.best_value < 0.1


def test_threads_get_distinct_points_and_a_used_up_space_repeats():
    study = new_study()
    study.optimize(lambda trial: trial.suggest_int("n", 0, 19), 1)
    study.optimize(lambda trial: trial.suggest_int("n", 0, 19), 19, n_jobs=3)
    assert sorted(trial.value for trial in study.trials) == list(range(20))
    study.optimize(lambda trial: trial.suggest_int("n", 0, 19), 2)
    assert len(study.trials) == 22


def test_a_pickled_study_goes_on():
    study = new_study()
    study.optimize(bowl, 12)
    revived = pickle.loads(pickle.dumps(study))
    revived.optimize(bowl, 13)
    assert revived.best_value < 1e-2


WORKER = """
import sys, optuna
from lazygp_jax.integrations.optuna import LazyGPSampler
study = optuna.load_study(study_name="s", storage=sys.argv[1], sampler=LazyGPSampler(seed=0))
def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 2) ** 2 + trial.suggest_float("y", -5, 5) ** 2
study.optimize(bowl, 15)
"""


def test_processes_share_a_storage_and_a_seed(tmp_path):
    storage = f"sqlite:///{tmp_path}/study.db"
    study = optuna.create_study(study_name="s", storage=storage)
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, storage]) for _ in range(2)]
    assert [worker.wait(300) for worker in workers] == [0, 0]
    assert len(study.trials) == 30 and study.best_value < 0.05
