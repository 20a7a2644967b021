"""What a program knows of its trial, and what it may say of its run."""

import json
import sys

import pytest

import lazygp_jax as lgp
from lazygp_jax.runners.jobs import tracking
from lazygp_jax.runners.jobs.scanner import Scanner
from tests.support.resuming import CURVE, WAIT, PauseOnce, new
from tests.support.shell import wait_until

KNOWING = """
import json, os, sys
import lazygp_jax as lgp
own = lgp.current()
variables = [os.environ[f"LAZYGP_{name}"] for name in ("TRIAL", "SEED", "DIRECTORY", "STEP")]
facts = list(map(str, (own.id, own.seed, own.directory, own.step)))
(own.directory / f"from-{own.step}").write_text(json.dumps([facts, variables, sys.argv[1:5]]))
lgp.report(1 / (own.step + 1), own.step + 1, total=2, cost=3 * (own.step + 1))
if own.step == 1:
    os.kill(os.getpid(), 9)
"""


def test_variables_placeholders_and_current_agree(lazygp):
    (lazygp.folder / "train.py").write_text(KNOWING)
    words = [f"{{trial.{name}}}" for name in ("id", "seed", "directory", "step")]
    study = new(lazygp.study)
    study.optimize(lgp.Program([sys.executable, "train.py", *words]), 1)
    [trial] = study.trials
    for step in (0, 1):
        expected = list(map(str, (0, trial.seed, trial.directory, step)))
        assert json.loads((trial.directory / f"from-{step}").read_text()) == [expected] * 3
    assert (trial.curve, trial.total, trial.cost) == ([(1, 1), (2, 0.5)], 2, 6)


def scanned(text, pattern="RESULT=(.*)", stepwise=True, size=1000):
    scanner = Scanner(pattern, stepwise)
    for start in range(0, len(text), size):
        scanner.feed(1, text[start : start + size].encode())
    scanner.close()
    return scanner


@pytest.mark.parametrize(
    "text",
    [
        "STEP=3/8\nCOST=1.5\nRESULT=7\n",
        "STEP=3/8 COST=1.5 RESULT=7\n",
        "COST=1.5, STEP=3/8, RESULT=7\n",
    ],
)
def test_a_total_and_a_cost(text):
    scanner = scanned(text)
    assert scanner.steps == [(3, "7", {}, 8, 1.5)] and not scanner.warnings


@pytest.mark.parametrize(
    ("text", "stepwise", "said"),
    [
        ("STEP=1/0\nRESULT=1\n", True, "STEP=1/0 was ignored"),
        ("COST=-1\nRESULT=1\n", True, "COST=-1 was ignored"),
        ("RESULT=1\nCOST=1\nRESULT=1\nCOST=2\n", True, "print it first"),
        ("STEP=1/5\nRESULT=1\n", False, "set max_steps"),
    ],
)
def test_a_line_that_cannot_be_used_is_named(text, stepwise, said):
    scanner = scanned(text, stepwise=stepwise)
    assert scanner.result == "1" and said in "".join(scanner.warnings.values())


def bar(shown):
    return "".join(f"\r{n}/3 [val={shown}]" for n in range(3))


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize(
    ("text", "values"),
    [
        (f"val=0.5\n{bar(0.5)}\nval=0.4\n{bar(0.4)}\n", ["0.5", "0.4"]),
        (f"val=0.5\n{bar(0.5)}\nval=0.5\n{bar(0.5)}\n", ["0.5", "0.5"]),  # a plateau
        (f"val=0.3333\n{bar(0.33)}\nval=0.1666\n{bar(0.17)}\n", ["0.3333", "0.1666"]),
        (f"{bar(0.5)}\nval=0.5\n{bar(0.5)}{bar(0.4)}\nval=0.4\n", ["0.5", "0.4"]),
        (f"{bar(0.5)}{bar(0.52)}{bar(0.5)}\n", ["0.5", "0.52", "0.5"]),
        (f"STEP=1\nval=0.5\nSTEP=2\n{bar(0.5)}\nval=0.4\n", ["0.5", "0.4"]),
        ("\r1/3 RESULT=5\r2/3 RESULT=5\r3/3 RESULT=5\n\r1/3 RESULT=5\r2/3 RESULT=4\n", ["5", "4"]),
        ("\r3/3RESULT=5\n\r3/3RESULT=5\n", ["5", "5"]),  # printed behind a bar
    ],
)
def test_a_bars_redraws_are_no_steps(text, values, size):
    scanner = scanned(text, "val=([0-9.]+)" if "val" in text else "RESULT=(.*)", size=size)
    assert [step[:2] for step in scanner.steps] == list(enumerate(values, 1))
    assert scanner.result == values[-1]


@pytest.mark.parametrize("named", ["", "STEP=$step "])
def test_nan_at_first_is_no_result_yet_even_when_the_run_starts_again(lazygp, named):
    body = f"""for step in $(seq 20); do
        [ $step -lt 4 ] && value=nan || value=$((100 - step)); echo "{named}RESULT=$value"
        [ $step = 9 ] && [ $LAZYGP_STEP = 0 ] && kill -9 $$
    done; true"""
    (study := new(lazygp.study)).optimize(lgp.Program([lazygp.script(body)]), 1)
    assert [(trial.state, trial.curve) for trial in study.trials] == [("complete", CURVE[3:])]


@pytest.mark.parametrize("named", ["", "STEP=$step "])
def test_a_program_that_starts_again_gives_right_results_and_one_warning(lazygp, named):
    body = f"""for step in $(seq 20); do
        echo "{named}RESULT=$((100 - step))"
        [ $step = 2 ] && [ $LAZYGP_STEP = 0 ] && {WAIT}
    done; true"""
    study = new(lazygp.study, stopping=PauseOnce())
    study.change_space({"x": lgp.Int(0, 1)})  # two points, since a repeat is never paused
    with pytest.warns(UserWarning, match="started again") as said:
        study.optimize(lgp.Program([lazygp.script(body)]), 2, n_parallel=2)
    assert len(said) == 1 and study.best.curve == CURVE
    assert all(trial.curve == CURVE[: trial.step] for trial in study.trials)


def test_a_step_that_comes_while_the_scheduler_is_polled_is_judged(lazygp, monkeypatch):
    def poll(jobs, trials, real=tracking.Jobs.poll):
        (lazygp.folder / "polled").touch()
        wait_until(lambda: any(f.stat().st_size for f in lazygp.study.glob("jobs/*.steps")))
        monkeypatch.setattr(tracking.Jobs, "poll", real)
        return real(jobs, trials)

    monkeypatch.setattr(tracking.Jobs, "poll", poll)
    body = "until [ -e polled ]; do sleep 0.02; done; echo STEP=2 RESULT=5; sleep 5"
    study = new(lazygp.study, stopping=lambda curve, history: True, resumable=False)
    study.optimize(lgp.Program([lazygp.script(body)]), 1)
    assert study.trials[0].state == "stopped"


def test_a_viewer_does_not_count_a_running_jobs_steps_again(lazygp):
    script = "for v in 3 2 1; do echo RESULT=$v; done; until [ -e go ]; do sleep 0.05; done"
    lazygp.init(script, "--max_steps=4")
    driver = lazygp.spawn("run", "--n_iter=1")
    try:
        wait_until(lambda: lgp.Study.load(lazygp.study).steps_used == 3)
        assert "Steps: 3 used" in lazygp("exp").out
    finally:
        (lazygp.folder / "go").touch()
        driver.wait()
