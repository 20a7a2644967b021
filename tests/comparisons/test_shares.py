"""Each method is tuned by itself, on an equal share."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import lazygp_jax as lgp
from tests.comparisons import methods
from tests.comparisons.methods import SPACE, STEPS, evenness, study_of

QUIET = {"progress": False}


@pytest.mark.parametrize("resumable", [False, True])
@pytest.mark.parametrize(
    ("limit", "unit"),
    [({"total_steps": 450}, "steps"), ({"total_cost": 900}, "cost"), ({"n_trials": 31}, "trials")],
)
def test_the_budget_is_shared_in_its_own_unit(limit, unit, resumable):
    study = study_of(max_steps=STEPS, resumable=resumable)
    study.optimize(methods.stepwise, **limit, **QUIET)
    assert evenness(study, unit) >= 0.85
    assert not any("unequal" in warning for warning in study.comparison().warnings)


def test_time_is_shared():
    study = study_of()
    for params in study.space.from_unit([0.1, 0.5, 0.5]), study.space.from_unit([0.5, 0.5, 0.5]):
        study.add_all([{"params": params, "value": 1.0, "run_time": 100}])
    study.optimize(methods.loss, 5, total_time=1000, **QUIET)
    assert {trial.params["optimizer"] for trial in study.trials[2:]} == {"sgd"}


def test_workers_and_a_restart_keep_the_shares(tmp_path):
    def slowly(params):
        for step in methods.stepwise(params):
            time.sleep(0.002 if params["optimizer"] == "adamw" else 0)
            yield step

    for total in (170, 500):
        study = study_of(max_steps=STEPS, directory=tmp_path)
        with ThreadPoolExecutor(4) as pool:
            study.optimize(slowly, total_steps=total, n_parallel=4, executor=pool, **QUIET)
    assert evenness(study, "steps") >= 0.85


def test_a_method_that_is_added_catches_up_and_meets_the_same_seeds():
    first = SPACE | {"optimizer": lgp.Categorical(["adamw", "sgd"])}
    study = study_of(first)
    study.optimize(methods.noisy, 12, **QUIET)
    study.confirm(methods.noisy, 1, 3, **QUIET)
    study.change_space(SPACE)
    assert "unequal budgets" in str(study.comparison())
    study.optimize(methods.noisy, 6, **QUIET)
    assert {trial.params["optimizer"] for trial in study.trials[-6:]} == {"lion"}
    table = study.confirm(methods.noisy, 1, 3, **QUIET)
    assert len(study.trials) == 27
    assert table["lion"].values.keys() == table["adamw"].values.keys()


@pytest.mark.parametrize("stopping", ["model", "halving", "median"])
def test_a_slow_starter_is_stopped_only_against_itself(stopping):
    study = study_of(max_steps=STEPS, stopping=stopping)
    study.optimize(methods.stepwise, total_steps=600, **QUIET)
    own = [trial for trial in study.trials if trial.params["optimizer"] == "sgd"]
    assert any(trial.state == "stopped" for trial in own)
    assert study.comparison()["sgd"].median < min(methods.loss(t.params) for t in own) + 0.1


def test_the_model_finds_each_optimum_and_goes_on_alike_when_reopened(tmp_path):
    study = study_of(strategy="gp", directory=tmp_path)
    study.optimize(methods.loss, 36, **QUIET)
    for name, entry in study.comparison().items():
        assert entry.median < methods.FLOORS[name] + 0.02
    assert lgp.Study.load(tmp_path).suggest().params == pytest.approx(study.ask().params)


def test_another_methods_results_change_nothing():
    def rates_of_adamw(objective):
        study = study_of(strategy="gp")
        study.optimize(objective, 24, **QUIET)
        return [t.params["lr"] for t in study.trials if t.params["optimizer"] == "adamw"]

    def perverse(params):
        return methods.loss(params) * (1 if params["optimizer"] == "adamw" else -5)

    assert rates_of_adamw(methods.loss) == rates_of_adamw(perverse)


def test_each_method_starts_from_its_own_defaults():
    space = {
        "optimizer": lgp.Categorical(["adamw", "sgd"]),
        "adam_lr": lgp.Around(1e-3, when={"optimizer": "adamw"}),
        "sgd_lr": lgp.Around(0.1, when={"optimizer": "sgd"}),
    }
    assert [trial.params for trial in study_of(space, strategy="gp").ask(2)] == [
        {"optimizer": "adamw", "adam_lr": 1e-3},
        {"optimizer": "sgd", "sgd_lr": 0.1},
    ]


def test_an_enqueued_point_goes_to_the_method_that_it_implies():
    study = study_of()
    study.enqueue({"momentum": 0.5})
    study.enqueue({"optimizer": "lion"})
    assert [trial.params["optimizer"] for trial in study.ask(3)] == ["sgd", "lion", "adamw"]


def test_constraints_hold_within_a_method_and_may_rule_one_out():
    space = SPACE | {"clip": lgp.Categorical([False, True])}
    rules = ["optimizer == 'sgd' or lr < 0.01", "optimizer != 'lion' or clip"]
    study = study_of(space, compare=["optimizer", "clip"], constraints=rules, strategy="gp")
    study.optimize(methods.loss, 30, **QUIET)
    assert all(trial.feasible for trial in study.trials)
    table = study.comparison()
    assert len(table) == 5 and ("lion", False) not in table
    assert list(table.to_frame()["trials"]) == [6] * 5


def test_a_method_with_nothing_to_tune_runs_once():
    space = {"optimizer": ["plain", "sgd"], "lr": lgp.Float(0, 1, when={"optimizer": "sgd"})}
    study = study_of(space)
    study.optimize(lambda params: params.get("lr", 0.5), 6, **QUIET)
    table = study.comparison()
    assert (table["plain"].trials, table["sgd"].trials) == (1, 5)
    assert "unequal" not in str(table)


def test_a_method_that_only_fails_does_not_take_the_budget():
    def broken(params):
        if params["optimizer"] == "lion":
            raise RuntimeError("no such optimiser")
        yield from methods.stepwise(params)

    study = study_of(max_steps=STEPS)
    study.optimize(broken, total_steps=200, **QUIET)
    table = study.comparison()
    assert table["lion"].failures == 10 and table["lion"].params is None
    assert "lion: All its 10 runs have failed" in str(table)
    with pytest.raises(ValueError, match="no result yet"):
        table.difference("lion", "sgd")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"compare": "optimiser"}, "not among"),
        ({"compare": "lr"}, "make it a Categorical"),
        ({"compare": 3}, "name of a parameter"),
        ({"direction": {"a": "minimize", "b": "minimize"}}, "several objectives"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        study_of(**settings)
