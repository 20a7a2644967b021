"""Named metrics, several objectives and constraints, from the command."""

import shlex

import pytest

import lazygp_jax as lgp
from tests.support.shell import ECHO_X

TRADE = 'x=${1#*=}; echo "RESULT:error=$x"; echo "RESULT:speed=tensor($((x % 3)))"'
LEVELS = ("x:int:0:4",)


def test_two_objectives_give_a_front(lazygp):
    flags = ["--direction=error:minimize", "--direction=speed:MAXIMIZE", "--threshold=error=3.5"]
    said = lazygp.init(f"{TRADE}; echo RESULT:note=fine", *flags, params=LEVELS).out
    assert "minimize error and maximize speed" in said and "RESULT:speed=..." in said
    said = lazygp("run", "--n_iter=5").out
    study = lgp.Study.load(lazygp.study)
    assert [t.metrics for t in study.front] == [{"error": x, "speed": x} for x in range(3)]
    assert study.thresholds == {"error": 3.5} and "['note'] were left out" in said
    for text in (said, shown := lazygp("exp").out):
        assert "Front: 3 trials" in text and "error=2 speed=2, with --x=2" in text
    assert shown.split()[:5] == ["id", "state", "error", "speed", "x"]


@pytest.mark.parametrize("direction", ["maximize", "error:maximize"])
def test_constraints_on_params_and_on_metrics(lazygp, direction):
    flags = [f"--direction={direction}", "--constraint=x != 3", "--constraint=speed >= 2"]
    lazygp.init(f"{TRADE}; {ECHO_X}", *flags, params=LEVELS)
    assert "(infeasible)" in lazygp("manual-run", "--wait", "--x=4").out
    assert "No trial meets the constraints yet" in lazygp("exp").out
    assert "with --x=2" in lazygp("run").out.splitlines()[-1]
    assert sorted(t["params"]["x"] for t in lazygp.trials()) == [0, 1, 2, 4]
    assert "4 complete (3 infeasible)" in lazygp("exp").out


@pytest.mark.parametrize(
    ("flag", "ending", "said"),
    [
        ("--direction=eror:minimize", "", "only RESULT:error=1, RESULT:speed=tensor(1); is 'er"),
        ("--direction=minimize", "", "--direction loss:minimize"),
        ("--constraint=sped < 1", "echo RESULT=1", "is 'speed' meant?"),
        ("--direction=loss:minimize", "echo RESULT:loss=low", "'low', is not a number"),
        ("--direction=loss:minimize", "echo RESULT:loss=nan", "was nan"),
        ("--direction=error:minimize", "exit 3", "exit status 3"),
    ],
)
def test_a_trial_without_its_metric_fails_and_keeps_the_others(lazygp, flag, ending, said):
    lazygp.init(f"{TRADE}; {ending}", flag, params=LEVELS)
    lazygp.fails("manual-run", "--wait", "--x=1")
    [trial] = lgp.Study.load(lazygp.study).trials
    assert trial.state == "failed" and said in trial.reason and trial.metrics["speed"] == 1


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("--direction a:minimize --direction maximize", "must name its metric"),
        ("--direction a:minimize --direction a:maximize", "twice"),
        ("--direction a=minimize", "METRIC:"),
        ("--direction a:minimize,b:maximize", "its own --direction"),
        ("--constraint 'x > 1'", "No point of the space"),
        ("--direction a:minimize --direction b:minimize --threshold c=1", "threshold for 'c'"),
        ("--direction a:minimize --direction b:minimize --threshold a", "NAME=VALUE"),
        (
            "--direction a:minimize --direction b:minimize --max_steps 5 --stopping median",
            "several objectives",
        ),
        ("--constraint 'open(x) < 1'", "not allowed"),
        ("--constraint 'x < 9**9**9'", "too large"),
    ],
)
def test_a_faulty_goal_makes_nothing(lazygp, line, said):
    assert said in lazygp.fails("init", "--param=x:int:0:1", *shlex.split(line), "true")
    assert not lazygp.study.exists()


def test_results_are_added_by_hand(lazygp):
    lazygp.init("", "--constraint=size < 5", params=("x:int:0:4", "amp:flag"))
    assert "no metric 'size'" in lazygp.fails("add", "--x=1", "--result=0.5")
    assert "not a number" in lazygp.fails("add", "--x=1", "--result=high")
    assert "Give the result" in lazygp.fails("add", "--x=1")
    lazygp("add", "--x=1", "--amp", "--result", "-0.5", "--result=size=3")
    lazygp("add", "--result=2", "--result=size=8", "--x", "2")
    first, second = (study := lgp.Study.load(lazygp.study)).trials
    assert (first.params, second.params) == ({"x": 1, "amp": True}, {"x": 2, "amp": False})
    assert study.best is first and (first.value, first.metrics["size"]) == (-0.5, 3)


def test_a_misspelt_parameter_in_a_constraint_is_pointed_out(lazygp):
    said = lazygp.init("", "--constraint=widht < 5", params=["width:int:0:9"]).out
    assert "'widht' is taken for a metric; is 'width' meant?" in said
