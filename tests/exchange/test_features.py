"""Curves, stopped trials, metrics, feasibility and inactive parameters, out and in again."""

import csv
import json
import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.exchange import csv_table, exporting, importing

FILES = Path(__file__).with_name("files")
TREE = {
    "optimizer": ["sgd", "adam"],
    "momentum": lgp.Float(0, 1, when={"optimizer": ["sgd"]}),
    "decay": lgp.Categorical([None, 0.1], when={"optimizer": ["adam"]}),
}
SGD, ADAM = {"optimizer": "sgd", "momentum": 0.5}, {"optimizer": "adam", "decay": None}
KINDS = {
    "curves": {"direction": {"acc": "maximize"}, "max_steps": 9, "constraints": ["size <= 5"]},
    "front": {"direction": {"acc": "maximize", "size": "minimize"}, "constraints": ["size <= 5"]},
    "bare": {"direction": "maximize", "max_steps": 9, "constraints": ["decay != None"]},
}


def made(kind, directory=None):
    return lgp.Study(TREE, strategy="random", directory=directory, **KINDS[kind])


def filled(kind):
    study, name = made(kind, "source"), "value" if kind == "bare" else "acc"
    results = [
        {"params": SGD, "metrics": {name: 0.5, "size": 4, "=x": -math.inf}},
        {"params": SGD, "metrics": {name: 0.25, "size": 1}},
        {"params": ADAM, "metrics": {name: 0.9, "size": 6}},
        {"params": ADAM, "metrics": {"size": 2}, "state": "failed"},
    ]
    if kind != "front":
        results[0]["curve"] = [(1, 0.125), (9, 0.5)]
        results += [{"params": SGD, "state": "stopped", "curve": [(2, v)]} for v in (0.1, 0.2)]
    study.add_all(results)
    return study


def facts(study):
    return [(t.params, t.state, t.value, t.metrics, t.feasible, t.curve) for t in study.trials]


@pytest.mark.parametrize("form", ["csv", "json"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_round_trip_keeps_everything_and_adds_nothing_twice(lazygp, kind, form):
    source = filled(kind)
    lazygp.study = source.directory
    lazygp("export", "--out", f"out.{form}")
    lazygp.study = lazygp.folder / "copy"
    if form == "csv":
        made(kind, lazygp.study)
    assert "ignored" not in lazygp("import", f"out.{form}").out
    assert "Imported 0" in lazygp("import", f"out.{form}").out
    copy = lgp.Study.load(lazygp.study)
    assert facts(copy) == facts(source) and copy.constraints == KINDS[kind]["constraints"]
    assert [trial.feasible for trial in copy.trials[:4]] == [True, True, False, None]


def test_what_the_exports_say(lazygp):
    study = filled("front")
    rows = list(csv.DictReader(exporting.as_csv(study).splitlines()))
    assert [(row["momentum"], row["decay"]) for row in rows[1:3]] == [("0.5", ""), ("", "None")]
    assert [row["feasible"] for row in rows] == ["True", "True", "False", ""]
    assert rows[2]["metrics.size"] == "6.0" and not {"value", "curve"} & rows[0].keys()
    whole = json.loads(json.dumps(exporting.as_json(study), allow_nan=False))
    assert (whole["front"], whole["best"], whole["trials"][2]["params"]) == ([0, 1], None, ADAM)


def test_another_objective_takes_its_own_metric_and_not_the_curves(lazygp):
    source = filled("curves")
    study = lgp.Study(TREE, direction={"size": "minimize"}, max_steps=9)
    assert importing.add_to(study, source.directory).source.unfinished == 2
    assert [(t.value, t.curve) for t in study.trials] == [(4, []), (1, []), (6, []), (None, [])]
    with pytest.raises(ValueError, match="its direction is"):
        importing.add_to(lgp.Study(TREE, direction={"acc": "minimize"}), source.directory)


def test_a_prior_leaves_out_infeasible_rows_and_follows_a_front(tmp_path):
    rows = [(0.1, 9, 6), (0.2, 8, 5), (0.3, 7, 3), (0.4, 6, 4), (0.5, 2, 1), (0.6, 1, 2)]
    lines = ["optimizer,momentum,acc,size", *(f"sgd,{m},{a},{s}" for m, a, s in rows)]
    (path := tmp_path / "old.csv").write_text("\n".join(lines))
    for kind, expected in (("curves", [0.2, 0.3, 0.4]), ("front", [0.2, 0.3, 0.5])):
        prior, _ = importing.read_prior(path, made(kind).settings)
        assert [params["momentum"] for params in prior] == expected


def test_metrics_are_found_by_name_or_by_flag_in_a_tools_table():
    space = {"lr": lgp.Float(1e-5, 0.1), "depth": [None, 3, 5], "act": ["relu", "tanh"]}
    study = lgp.Study(space, direction={"loss": "minimize"}, constraints=["score >= 0.8"])
    with pytest.raises(ValueError, match="--metric score=COLUMN"):
        importing.add_to(study, FILES / "mlflow.csv")
    importing.add_to(study, FILES / "mlflow.csv", metric=["score=acc"])
    assert study.best.metrics == {"loss": 0.125, "score": 0.875}


@pytest.mark.parametrize("max_steps", [3, None])
def test_optunas_conditional_and_pruned_trials(tmp_path, max_steps):
    optuna = pytest.importorskip("optuna")

    def objective(trial):
        if trial.suggest_categorical("optimizer", TREE["optimizer"]) == "sgd":
            trial.suggest_float("momentum", 0, 1)
        else:
            trial.suggest_categorical("decay", [None, 0.1])
        for step in range(3):
            trial.report(trial.number + 1 / (1 + step), step)
            if trial.number % 3 == 1:
                raise optuna.TrialPruned
        return trial.number

    theirs = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    theirs.optimize(objective, 9)
    columns = ("number", "value", "params", "state", "intermediate_values")
    theirs.trials_dataframe(columns).to_csv(path := tmp_path / "optuna.csv")
    study = lgp.Study(TREE, direction="minimize", max_steps=max_steps)
    importing.add_to(study, path)
    kept = [trial for trial in theirs.trials if max_steps or trial.state.name == "COMPLETE"]
    assert [trial.params for trial in study.trials] == [trial.params for trial in kept]
    assert {"optimizer": "adam", "decay": None} in [trial.params for trial in kept]
    if max_steps:
        assert (study.trials[1].state, study.trials[1].curve) == ("stopped", [(1, 2.0)])


def test_a_choice_that_is_gone_is_exported_and_read_again(tmp_path):
    study = lgp.Study({"act": ["relu", "tanh", "gelu"]}, direction="minimize")
    study.add({"act": "tanh"}, 1)
    study.change_space({"act": ["relu", "gelu"]})
    (path := tmp_path / "out.csv").write_text(exporting.as_csv(study))
    assert importing.add_to(study, path, outside=True).known == 1


def test_a_narrowed_parent_is_exported_and_read_again(tmp_path):
    child = {"third": lgp.Float(0, 1, when={"layers": [3]})}
    study = lgp.Study({"layers": lgp.Int(1, 3), **child}, direction="minimize")
    study.add({"layers": 1}, 1)
    study.add({"layers": 3, "third": 0.5}, 3)
    study.change_space({"layers": lgp.Int(1, 2), **child})
    (path := tmp_path / "trials.csv").write_text(exporting.as_csv(study))
    assert importing.add_to(study, path, outside=True)[:2] == (0, 2)


def test_the_commas_of_curves_do_not_count_as_cells(monkeypatch, lazygp):
    monkeypatch.setattr(csv_table, "_MOST_CELLS", 100)
    study = made("bare")
    curve = [(step, 0.5) for step in range(1, 200)]
    study.add_all([{"params": SGD, "metrics": {"value": 0.5, "size": 1}, "curve": curve}])
    Path("out.csv").write_text(exporting.as_csv(study))
    importing.add_to(copy := made("bare"), Path("out.csv"))
    assert copy.best.curve == curve


@given(st.randoms(use_true_random=False), st.sampled_from(["csv", "json"]))
def test_in_a_random_tree_exactly_the_active_parameters_come_back(tmp_path_factory, rng, form):
    space, choices = {}, [None, "", 1]
    for i in range(6):
        parents = rng.sample(list(space), min(i, rng.randint(0, 2)))
        when = {parent: rng.sample(choices, 2) for parent in parents}
        space[f"p{i}"] = lgp.Categorical(choices, when=when or None)
    space["x"] = lgp.Float(0, 1)
    source, copy = (lgp.Study(space, direction="minimize", strategy="random", seed=0) for _ in "ab")
    for trial in source.ask(6):
        source.tell(trial, trial.id)
    text = exporting.as_csv(source) if form == "csv" else json.dumps(exporting.as_json(source))
    (path := tmp_path_factory.getbasetemp() / "tree").write_text(text)
    importing.add_to(copy, path)
    assert [trial.params for trial in copy.trials] == [trial.params for trial in source.trials]
