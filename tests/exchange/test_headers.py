"""Headers of several rows, as the real Optuna and pandas write them."""

from pathlib import Path

import pytest

import lazygp_jax as lgp

optuna, pandas = pytest.importorskip("optuna"), pytest.importorskip("pandas")
SPACE = {"x": lgp.Float(0, 1), "act": ["relu", "tanh"]}


def saved_again(frame):
    frame.to_csv("t.csv", index=False)
    pandas.read_csv("t.csv", header=[0, 1], dtype=str).to_csv("t.csv")


def with_merged_cells(frame):
    text = frame.to_csv(index=False)
    Path("t.csv").write_text("My runs\n" + text.replace("params,params", "params,"))


SAVES = {
    "plain": lambda frame: frame.to_csv("t.csv"),
    "no index": lambda frame: frame.to_csv("t.csv", index=False),
    "named index": lambda frame: frame.set_index("number").to_csv("t.csv"),
    "european": lambda frame: frame.to_csv("t.csv", sep=";", decimal=","),
    "joined": lambda frame: Path("t.csv").write_text(frame[:1].to_csv() + frame[1:].to_csv()),
    "saved again": saved_again,
    "merged cells": with_merged_cells,
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("names", [["a"], ["a", "b"]])
def test_optunas_multi_index(lazygp, save, names):
    theirs = optuna.create_study(directions=["minimize"] * len(names))
    for value in (0.5, 0.25, None):
        trial = theirs.ask()
        trial.suggest_float("x", 0, 1), trial.suggest_categorical("act", SPACE["act"])
        trial.set_user_attr("x", 7), trial.set_user_attr("state", "odd")
        failed = None if value else optuna.trial.TrialState.FAIL
        theirs.tell(trial, value and [value, 2][: len(names)], state=failed)
    SAVES[save](theirs.trials_dataframe(multi_index=True))
    study = lgp.Study(SPACE, direction=dict.fromkeys(names, "minimize"), directory=lazygp.study)
    said = lazygp("import", *["--metric=value"] * (len(names) == 1), "t.csv").out
    assert "Left out" not in said
    assert [t.params for t in study.trials] == [t.params for t in theirs.trials]
    assert [list(t.metrics.values()) for t in study.trials] == [
        t.values or [] for t in theirs.trials
    ]


@pytest.mark.parametrize("as_index", [True, False])
def test_pandas_aggregates(lazygp, as_index):
    runs = pandas.DataFrame({"x": [0.5, 0.5], "act": "relu", "loss": [1.0, 3.0]})
    runs.groupby(["x", "act"], as_index=as_index).agg({"loss": ["mean", "max"]}).to_csv("t.csv")
    study = lgp.Study(SPACE, direction="minimize", directory=lazygp.study)
    lazygp("import", "--metric=loss_mean", "t.csv")
    assert [(t.params, t.value) for t in study.trials] == [({"x": 0.5, "act": "relu"}, 2)]


@pytest.mark.parametrize("title", ["Exported,today,", "params,results,", "a,b,c", "params,,"])
def test_a_title_or_a_caption_changes_nothing(lazygp, title):
    lazygp.init()
    Path("t.csv").write_text(f"{title}\nx,value,\n0.5,1,\n")
    assert "Imported 1" in lazygp("import", "t.csv").out


@pytest.mark.parametrize(("row", "blamed"), [("0,5,1", True), ("0.5,1.5,note", False)])
def test_decimal_commas_are_blamed_only_if_they_may_be_the_cause(lazygp, row, blamed):
    lazygp.init()
    Path("t.csv").write_text(f"x,value\n{row}\n")
    assert ("decimal commas" in lazygp.fails("import", "t.csv")) == blamed
