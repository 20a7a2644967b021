"""Runs that a scheduler cut short, in tables that do not mark them."""

from pathlib import Path

import pytest

import lazygp_jax as lgp

RAY = "x,acc,done,training_iteration,trial_id\n.1,9,True,27,a\n.2,3,True,1,b\n.3,2,False,4,c\n"
SYNE = "config_x,acc,epoch,st_worker_iter,st_decision,st_status,trial_id\n" + "".join(
    f"{x},{acc},{epoch},{count},{decision},InProgress,{x}\n"
    for x, acc, epoch, count, decision in [
        (0.1, 1, 1, 0, "PAUSE"),
        (0.2, 2, 1, 0, "CONTINUE"),
        (0.2, 3, 2, 1, "STOP"),
        (0.1, 8, 2, 0, "CONTINUE"),
        (0.1, 9, 3, 1, "STOP"),
    ]
)
WANDB = "x,acc,State,epoch\n.1,9,finished,26\n.2,3,finished,0\n"


def imported(lazygp, text, max_steps, space=None):
    space = {"x": lgp.Float(0, 1)} | (space or {})
    study = lgp.Study(space, direction="maximize", directory=lazygp.study, max_steps=max_steps)
    Path("runs.csv").write_text(text)
    said = lazygp("import", "--metric=acc", "runs.csv").out
    assert "Imported 0" in lazygp("import", "--metric=acc", "runs.csv").out
    return [t.value if t.state == "complete" else t.curve for t in study.trials], said


@pytest.mark.parametrize(
    ("text", "max_steps", "expected"),
    [
        (RAY, None, [9]),
        (RAY.replace("training_i", "Training I"), None, [9]),
        (RAY, 27, [9, [(1, 3)]]),
        (RAY, 81, [[(27, 9)], [(1, 3)]]),
        (RAY.replace(",1,b", ",9,b"), 5, [9]),
        ("x,acc,status,training_iteration\n.1,9,TERMINATED,3\n.2,3,TERMINATED,1\n", None, [9]),
        ("x,acc,done,training_iteration\n.1,9,False,1\n.2,3,False,1\n", 27, [9, 3]),
        ("x,acc,done,training_iteration\n.2,3,True,1\n", 27, [[(1, 3)]]),
        ("x,acc,training_iteration,trial_id\n.1,9,2,a\n.1,1,1,a\n", None, [9]),
        (SYNE, None, [9]),
        (SYNE, 3, [9, [(1, 2), (2, 3)]]),
        (SYNE, 4, [[(1, 1), (2, 8), (3, 9)], [(1, 2), (2, 3)]]),
        ("x,acc,budget\n.1,9,1.0\n.2,3,0.33\n", None, [9]),
        ("x,acc,budget\n.1,9,600\n.2,3,20\n", 27, [9]),
        ("x,acc,tuner/epochs\n.1,9,27\n.2,3,3\n", 27, [9, [(3, 3)]]),
        (WANDB, 27, [9, [(1, 3)]]),
        (WANDB, None, [9, 3]),
    ],
)
def test_only_a_full_run_is_complete(lazygp, text, max_steps, expected):
    assert imported(lazygp, text, max_steps)[0] == expected


@pytest.mark.parametrize(("text", "said"), [(RAY, "'training_iteration' falls"), (WANDB, "differ")])
def test_the_user_is_told_how_the_lengths_were_read(lazygp, text, said):
    assert said in imported(lazygp, text, None)[1]


def test_a_tuned_length_is_each_runs_own(lazygp):
    text = "config/x,config/epochs,acc,training_iteration\n.1,20,9,20\n.2,5,7,5\n.3,20,3,5\n"
    assert imported(lazygp, text, None, {"epochs": lgp.Int(1, 20)})[0] == [9, 7]


def test_a_length_with_a_thousands_separator_is_refused(lazygp):
    lazygp.init()
    Path("runs.csv").write_text(RAY.replace("27", '"2,700"'))
    assert "thousands separator" in lazygp.fails("import", "--metric=acc", "runs.csv")


def test_a_prior_takes_no_short_run(lazygp):
    Path("runs.csv").write_text(RAY)
    lazygp.init("", "--prior=runs.csv", "--metric=acc")
    assert list(lgp.Study.load(lazygp.study).settings.prior) == [{"x": 0.1}]
