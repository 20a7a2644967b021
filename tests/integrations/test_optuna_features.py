"""Pruning, several objectives, constraints and conditions, through Optuna."""

import math
import pickle

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazygp_jax.core.history import History
from lazygp_jax.integrations._spaces import SeenSpace
from lazygp_jax.integrations.optuna import LazyGPPruner, LazyGPSampler
from lazygp_jax.search.search import Search
from lazygp_jax.search.surrogates.surrogate import Surrogate

optuna.logging.set_verbosity(optuna.logging.ERROR)


def tuned(objective, n_trials, sampler=None, **arguments):
    study = optuna.create_study(sampler=sampler or LazyGPSampler(seed=0), **arguments)
    study.optimize(objective, n_trials)
    return study


def spied(monkeypatch):
    """The histories that the search is asked about."""
    seen, real = [], Search.propose
    monkeypatch.setattr(Search, "propose", lambda s, h, *a: seen.append(h) or real(s, h, *a))
    return seen


def test_n_startup_trials_is_the_number_before_the_model(monkeypatch):
    class Modelled(Exception):
        pass

    def fit(*_):
        raise Modelled

    monkeypatch.setattr(Surrogate, "current_fit", fit)
    study = tuned(lambda t: t.suggest_float("x", 0, 1), 12, LazyGPSampler(n_startup_trials=12))
    with pytest.raises(Modelled):
        study.ask().suggest_float("x", 0, 1)
    with pytest.raises(ValueError, match="one setting"):
        LazyGPSampler(n_startup_trials=3, n_initial=3)
    with pytest.raises(ValueError, match="n_startup_trials must be"):
        LazyGPSampler(n_startup_trials=-1)


def training(first_step=0, sign=1):
    def objective(trial):
        final = 0.1 + (trial.suggest_float("x", -1, 2) - 1) ** 2 + trial.suggest_float("y", 0, 1)
        for step in range(20):
            trial.report(value := sign * (final + 0.5 / (1 + step)), first_step + step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    return objective


@pytest.mark.parametrize(
    ("first_step", "sign", "max_steps", "sampler"),
    [(0, 1, 20, None), (1, -1, None, None), (0, 1, 20, optuna.samplers.TPESampler(seed=0))],
)
def test_the_pruner_saves_steps_and_keeps_good_runs(first_step, sign, max_steps, sampler):
    way, pruner = {1: "minimize", -1: "maximize"}[sign], LazyGPPruner(max_steps)
    study = tuned(training(first_step, sign), 30, sampler, direction=way, pruner=pruner)
    assert sum(len(trial.intermediate_values) for trial in study.trials) < 0.75 * 30 * 20
    assert sign * study.best_value < (0.4 if sampler else 0.15)


def test_the_pruner_takes_a_grace_period_and_a_rule_and_ends_a_nan_at_once(tmp_path):
    pruner = LazyGPPruner(20, grace_steps=6, stopping=lambda curve, history: True)
    storage, sampler = f"sqlite:///{tmp_path}/a.db", LazyGPSampler(strategy="random")
    study = tuned(training(), 2, sampler, pruner=pruner, storage=storage)
    assert [len(trial.intermediate_values) for trial in study.trials] == [7, 7]
    trial = study.ask()
    trial.report(math.nan, 0)
    assert trial.should_prune()
    assert pickle.loads(pickle.dumps(LazyGPPruner(20)))._options.max_steps == 20


def test_a_run_that_any_pruner_ended_reaches_the_search_as_a_stopped_curve(monkeypatch):
    seen, pruner = spied(monkeypatch), optuna.pruners.MedianPruner(2)
    sampler = LazyGPSampler(seed=0, strategy="random")
    study = tuned(training(sign=-1), 12, sampler, direction="maximize", pruner=pruner)
    for trial, result in zip(study.trials[:-1], seen[-1].results, strict=True):
        assert result.stopped == (trial.state.name == "PRUNED")
        assert result.curve.losses == [-value for value in trial.intermediate_values.values()]
        assert result.curve.steps[0] == 1
    assert 0 < seen[-1].n_stopped < 11


def test_several_objectives_find_the_front():
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        return x + 5 * (y - 0.7) ** 2, math.sqrt(x) - 5 * (y - 0.7) ** 2

    study = tuned(objective, 30, directions=["minimize", "maximize"])
    near = [t.params["x"] for t in study.best_trials if abs(t.params["y"] - 0.7) < 0.05]
    assert len(near) >= 12 and np.ptp(near) > 0.6


@pytest.mark.parametrize("by_function", [True, False])
def test_a_constraint_is_learned(by_function):
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        if not by_function:
            trial.set_constraint("area", 0.25 - x * y)
        return x + y

    def limit(trial):
        return [0.25 - trial.params["x"] * trial.params["y"]]

    sampler = LazyGPSampler(seed=0, constraints_func=limit if by_function else None)
    assert 1 <= tuned(objective, 30, sampler).best_value < 1.03


def network(trial):
    trial.suggest_int("batch", 8, 512)
    trial.suggest_categorical("norm", [True, False])
    optimizer = trial.suggest_categorical("optimizer", ["sgd", "adam", "rmsprop"])
    if optimizer != "adam" and trial.suggest_categorical("nesterov", [True, False]):
        trial.suggest_float("momentum", 0, 1)
    for layer in range(trial.suggest_int("layers", 1, 4)):
        trial.suggest_int(f"width{layer}", 8, 64)
    if trial.number % 7 == 6:
        raise optuna.TrialPruned
    return trial.suggest_float("last", 0, 1)


def inferred(trials):
    seen = SeenSpace()
    for trial in trials:
        seen.see(trial)
        space = seen.space()
    return seen, space


def test_the_tree_is_inferred_from_the_trials():
    _, space = inferred(tuned(network, 40, LazyGPSampler(seed=0, n_initial=40)).trials)
    assert {name: kind.when for name, kind in space.items() if kind.when} == {
        "nesterov": {"optimizer": [0, 2]},
        "momentum": {"nesterov": [0]},
        "width1": {"layers": [2, 3, 4]},
        "width2": {"layers": [3, 4]},
        "width3": {"layers": [4]},
    }


@given(st.integers(0, 10**6))
def test_in_a_random_tree_exactly_the_parameters_that_were_used_are_active(seed):
    rng = np.random.default_rng(seed)
    rules = [(rng.integers(-1, i), rng.permutation(3)[: rng.integers(1, 3)]) for i in range(7)]

    def objective(trial):
        for i, (parent, values) in enumerate(rules):
            if parent < 0 or trial.params.get(f"p{parent}") in values:
                trial.suggest_categorical(f"p{i}", [0, 1, 2])
        return 0

    trials = tuned(objective, 40, optuna.samplers.RandomSampler(seed)).trials
    seen, space = inferred(trials)
    for trial in trials:
        assert space.active(dict.fromkeys(space, 0) | seen.params(trial)) == trial.params


def test_the_first_trials_visit_every_branch():
    def objective(trial):
        learner = trial.suggest_categorical("learner", list("abcdefg"))
        return trial.suggest_float(f"{learner}.x", 0, 1)

    trials = tuned(objective, 9, LazyGPSampler(seed=0, n_initial=9)).trials
    assert len({trial.params["learner"] for trial in trials}) == 7


def test_a_range_that_depends_on_another_parameter_is_tuned_without_rebuilding(monkeypatch):
    def objective(trial):
        a = trial.suggest_float("a", 1, 5)
        return (a - 4) ** 2 + (trial.suggest_float("b", 0, a) - 3) ** 2

    seen = spied(monkeypatch)
    assert tuned(objective, 30).best_value < 0.02
    assert len(set(map(id, seen[6:]))) == 1


def test_a_step_reads_and_records_only_what_is_new(monkeypatch):
    sampler = LazyGPSampler(seed=0, strategy="random")
    study = tuned(network, 300, sampler, pruner=LazyGPPruner(3))
    calls, observe, read_all = [], History.observe, study._storage.get_all_trials

    def reading(*arguments, states=None, **more):
        calls.extend(["all"] * (states is None))  # Optuna itself asks for the waiting ones
        return read_all(*arguments, states=states, **more)

    monkeypatch.setattr(study._storage, "get_all_trials", reading)
    monkeypatch.setattr(History, "observe", lambda *a, **k: calls.append("new") or observe(*a, **k))
    study.optimize(network, 20)
    assert calls == ["new"] * 20


def test_constraints_are_stored_as_optunas_own_samplers_store_them(monkeypatch):
    seen = spied(monkeypatch)
    sampler = LazyGPSampler(strategy="random", constraints_func=lambda t: t.user_attrs["limits"])
    study = optuna.create_study(sampler=sampler)

    def end(state, *limits):
        trial = study.ask()
        trial.report(trial.suggest_float("x", 0, 1), 0)
        for each in limits:
            trial.set_user_attr("limits", each)
        value = 1.0 if state == "COMPLETE" else None
        study.tell(trial, value, optuna.trial.TrialState[state])

    end("PRUNED", [2, -1])
    end("PRUNED")
    with pytest.raises(ValueError, match="cannot be NaN"):
        end("COMPLETE", [math.nan, 0])
    with pytest.raises(ValueError, match="a sequence of numbers"):
        end("COMPLETE", 0.5)
    end("COMPLETE", [0, -1])
    stored = [trial.system_attrs["constraints"] for trial in study.trials]
    assert stored == [(2, -1), None, None, None, (0, -1)]
    assert len(seen[-1]) == 4 and seen[-1].best_loss == math.inf


def coupled(trial):
    a, b = trial.suggest_float("a", 0, 1), trial.suggest_float("b", 0, 1)
    return (a - b) ** 2 + (a - 0.9) ** 2


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("way", ["sampler", "queue"])
def test_the_free_parameters_are_tuned_for_a_fixed_one(way):
    study = optuna.create_study(sampler=LazyGPSampler(seed=0))
    study.optimize(coupled, 12)
    if way == "sampler":
        study.sampler = optuna.samplers.PartialFixedSampler({"a": 0.2}, study.sampler)
    for _ in range(10 * (way == "queue")):
        study.enqueue_trial({"a": 0.2})
    study.optimize(coupled, 10)
    assert min(abs(trial.params["b"] - 0.2) for trial in study.trials[12:]) < 0.03
    assert study.trials[-1].system_attrs["lazygp:proposer"] == "whole_space"


@pytest.mark.parametrize("pruner", [optuna.pruners.NopPruner(), None, LazyGPPruner(10)])
def test_reports_cost_nothing_if_no_trial_is_pruned(pruner):
    def objective(trial):
        loss = sum((trial.suggest_float(name, -5, 5) - 1) ** 2 for name in "ab")
        for epoch in range(10):
            trial.report(loss + 1 / (epoch + 1) - 0.1, epoch)
        return loss

    study = optuna.create_study(sampler=LazyGPSampler(seed=0), pruner=pruner)
    study.optimize(objective, 30)
    assert study.best_value < 1e-3


@pytest.mark.parametrize("bounds", [(0, 2**63 - 1), (-(2**63), 2**63 - 1), (0, 2**64 - 1)])
def test_an_integer_of_any_width_stands_beside_conditions(bounds):
    def objective(trial):
        seed = trial.suggest_int("seed", *bounds)
        assert bounds[0] <= seed <= bounds[1]
        if seed > sum(bounds) // 2:
            trial.suggest_float("dropout", 0, 1)
        is_sgd = trial.suggest_categorical("optimizer", ["sgd", "adam"]) == "sgd"
        return trial.suggest_float("momentum", 0, 1) if is_sgd else 0.5

    study = tuned(objective, 12, LazyGPSampler(seed=0, n_startup_trials=12))
    assert len({trial.params["seed"] for trial in study.trials}) > 6


@pytest.mark.parametrize("sampler", [optuna.samplers.RandomSampler, LazyGPSampler])
@pytest.mark.parametrize(
    ("max_steps", "said"), [(6, ["beyond max_steps"]), (9000, ["no complete run"]), (300, [])]
)
def test_the_pruner_warns_once_of_steps_in_another_unit(sampler, max_steps, said, recwarn):
    def objective(trial):
        trial.suggest_float("x", 0, 1)
        for epoch in range(1, 7):
            trial.report(1 / epoch, 50 * epoch)
            trial.should_prune()
        return 1 / 6

    tuned(objective, 4, sampler(seed=0), pruner=LazyGPPruner(max_steps))
    warned = [str(each.message) for each in recwarn if "max_steps" in str(each.message)]
    assert all(words in text for words, text in zip(said, warned, strict=True))
