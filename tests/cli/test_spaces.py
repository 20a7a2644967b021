"""Conditional spaces, and changing a space, from the command."""

import json
import shlex

import pytest

import lazygp_jax as lgp
from tests.support.shell import wait_until

LOG = 'echo "$@" >> seen; echo RESULT=1'


def seen(lazygp):
    return (lazygp.folder / "seen").read_text().splitlines()


def test_an_inactive_parameter_is_not_passed(lazygp):
    params = ("opt:discrete:sgd:adam", "m:discrete:0.9", "n:int:1:3", "w:discrete:8")
    lazygp.init(LOG, "--when=m:opt:sgd", "--when=w:n:2..", "--when=n:opt:adam", params=params)
    assert "Every point" in lazygp("run").out
    adam = ["--opt=adam --n=1", "--opt=adam --n=2 --w=8", "--opt=adam --n=3 --w=8"]
    assert sorted(seen(lazygp)) == [*adam, "--opt=sgd --m=0.9"]
    header, *rows = lazygp("exp").out.splitlines()[:5]
    assert sorted(row[header.index(" w ") + 1] for row in rows) == [" ", " ", "8", "8"]
    assert "--m is left out" in lazygp("add", "--opt=adam", "--n=1", "--m=0.9", "--result=1").err


def test_a_placeholder_of_an_inactive_parameter_goes_with_its_flag(lazygp):
    flags = ["--param=on:flag", "--param=m:discrete:1", "--when=m:on:true"]
    lazygp("init", *flags, lazygp.script(LOG), "-m", "{m}", "last")
    lazygp("run", "--n_iter=2")
    assert sorted(seen(lazygp)) == ["-m 1 last --on", "last"]


@pytest.mark.parametrize(
    ("when", "said"),
    [
        ("b:c:1", "'c' is not among"),
        ("b:a:z", "'z' is not one of"),
        ("b:a", "the parent's values"),
        ("b", "give its parent"),
        ("a:a:x", "circle"),
        ("a:b:7..9", "cannot take"),
        ("a:b:0..999999999999", "a run may have"),
        ("a:f:0", "a Float"),
    ],
)
def test_a_faulty_condition_is_named(lazygp, when, said):
    params = ["--param=a:discrete:x:y", "--param=b:int:0:3", "--param=f:float:0:1"]
    assert said in lazygp.fails("init", *params, f"--when={when}", "true")


def test_a_configspace_file_is_the_space(lazygp):
    parameters = [
        {"name": "opt", "type": "categorical", "choices": ["sgd", "adam"]},
        {"name": "n", "type": "uniform_int", "lower": 1, "upper": 2, "log": False},
    ]
    condition = {"type": "EQ", "child": "n", "parent": "opt", "value": "sgd"}
    forbidden = {"type": "EQUALS", "name": "n", "value": 2}
    content = {"hyperparameters": parameters, "conditions": [condition], "forbiddens": [forbidden]}
    (lazygp.folder / "space.json").write_text(json.dumps(content))
    lazygp.init(LOG, "--space=space.json", params=["k:discrete:5"])
    lazygp("run")
    assert sorted(seen(lazygp)) == ["--opt=adam --k=5", "--opt=sgd --n=1 --k=5"]


def test_the_space_is_shown_as_the_flags_that_make_it(lazygp):
    params = ("a:discrete:x\\:y:z z", "v:discrete:3.9:3.10", "n:logscale_int:1:9", "on:flag")
    flags = ["--when=v:n:3..8", "--when=v:on:true", "--when=n:a:x\\:y", "--constraint=n < 8"]
    lazygp.init(LOG, *flags, params=params)
    shown, first = lazygp("space").out, lgp.Study.load(lazygp.study).settings
    lazygp.study = lazygp.folder / "again"
    lazygp.init(LOG, *shlex.split(shown), f"--seed={first.seed}", params=())
    second = lgp.Study.load(lazygp.study).settings
    assert (second.plain(), second.program) == (first.plain(), first.program)
    assert "v:n:3..8" in shown


def test_a_change_keeps_the_trials(lazygp):
    lazygp.init(LOG, params=("x:int:0:1", "b:discrete:08:16", "gone:discrete:p:q"))
    lazygp("run", "--n_iter=8")
    before = (lazygp.study / "settings.yaml").read_text()
    assert "--earlier 'amp'=VALUE" in lazygp.fails("space", "--param=amp:flag")
    assert "not among" in lazygp.fails("space", "--remove=typo")
    assert "not among" in lazygp.fails("space", "--fix=typo=1")
    assert (lazygp.study / "settings.yaml").read_text() == before
    changes = "--param amp:flag --earlier amp=false --param b:discrete:08:16:auto --fix x=5"
    done = lazygp("space", *changes.split(), "--remove=gone", "--constraint=b != 16")
    assert "kept all 8 trials" in done.out and "gone" in done.err
    lazygp("run")
    new = [f"--x=5 --b={b}{amp}" for b in ("08", "auto") for amp in ("", " --amp")]
    assert sorted(seen(lazygp)[8:]) == new
    assert [t["params"]["amp"] for t in lazygp.trials()[:8]] == [False] * 8
    assert "--constraint" not in lazygp("space", "--remove=b != 16").out


def test_a_running_study_follows_a_change_and_a_typed_duration(lazygp):
    lazygp.init(lazygp.gated(LOG))
    driver = lazygp.spawn("run", "--n_iter=2")
    lazygp.pid_of(0)
    lazygp("space", "--fix=x=7")
    lazygp.edit("timeout:", "timeout: 4h")
    lazygp.release()
    assert wait_until(lambda: driver.poll() is not None) and driver.returncode == 0
    assert (
        seen(lazygp)[1] == "--x=7.0" and lgp.Study.load(lazygp.study).jobs.program.timeout == 14400
    )


def test_exp_says_when_the_best_trials_press_against_a_bound(lazygp):
    lazygp.init()
    study = lgp.Study.load(lazygp.study)
    for x in (0, 0.1, 0.2, 0.4, 0.6, 0.9, 0.97, 1):
        study.add({"x": x}, x)
    shown = lazygp("exp", "--last=2").out
    assert "press against the upper bound of x" in shown
    assert [line[:1] for line in shown.splitlines()[1:4]] == ["6", "7", ""]
    lazygp("space", "--param=x:float:0:4")
    assert "press" not in lazygp("exp").out
