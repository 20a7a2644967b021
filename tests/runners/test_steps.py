"""Programs that report steps, and are stopped early."""

import os
import subprocess
import sys
import termios

import pytest

import lazygp_jax as lgp
from tests.support.shell import LAZYGP, is_running, wait_until
from tests.support.training import HOPELESS, init_with_a_good_run


def test_a_program_that_never_flushes_is_stopped_and_has_time_to_save(lazygp, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    (lazygp.folder / "train.py").write_text(HOPELESS)
    # The wrapper dies of SIGTERM at once, and the training below it must still be waited for.
    study = init_with_a_good_run(lazygp, lazygp.script(f"{sys.executable} train.py; true"))
    said = lazygp("run", "--n_iter=2").out
    first, second = study.trials[1:]
    assert (first.state, first.curve, first.metrics["size"]) == ("stopped", [(1, 9), (2, 9)], 7)
    assert (lazygp.folder / "saved-1").read_text() == "the loader lives"
    assert (lazygp.folder / "saved-1").stat().st_mtime <= second.created_at, "it kept its place"
    assert "trial 1 stopped at step 2 with 9" in said and "2 stopped" in said
    assert not list(lazygp.study.glob("jobs/*")) and not is_running(lazygp.pid_of("loader"))
    shown = lazygp("exp").out
    assert "2/6" in shown and "10 used, and 8 saved" in shown and "Best: trial 0" in shown


def test_a_stopped_program_that_does_not_end_is_killed(lazygp):
    program = lazygp.script(f"trap '' TERM; echo RESULT=9; echo RESULT=9; {lazygp.gated()}")
    study = init_with_a_good_run(lazygp, program, "--kill_wait=0.3")
    lazygp("run-single", "--wait")
    assert study.trials[1].state == "stopped" and not is_running(lazygp.pid_of(1))


def test_a_job_is_stopped_though_its_driver_died_before_saying_so(lazygp):
    study = init_with_a_good_run(lazygp, lazygp.script(lazygp.gated()))
    lazygp("run-single")
    program = lazygp.pid_of(1)
    study.tell(1, state="stopped")
    lazygp("run", "--n_iter=0")
    assert not is_running(program) and study.trials[1].state == "stopped"


def test_a_nan_ends_the_run_at_once(lazygp):
    lazygp.init(f"echo RESULT=1; echo RESULT=nan; {lazygp.gated()}", "--max_steps=9")
    assert "nan at step 2" in lazygp.fails("run", "--n_iter=1")
    assert not is_running(lazygp.pid_of(0))


def test_steps_are_stored_once_whoever_reads_them_and_one_that_goes_back_replaces(lazygp):
    before = "echo STEP=10; echo RESULT=5; echo STEP=20 RESULT=4; echo RESULT=oops"
    after = "echo STEP=20; echo RESULT=3; echo STEP=25; echo RESULT=2"
    lazygp.init(f"{before}; {lazygp.gated(after)}", "--max_steps=100", "--stopping=none")
    lazygp("run-single")
    wait_until(lambda: "running  20/100  (4)" in lazygp("exp").out)
    lazygp("exp")
    lazygp.release()
    assert "'oops' is not a number" in lazygp("run", "--n_iter=0").out
    [trial] = lgp.Study.load(lazygp.study).trials
    assert (trial.state, trial.value, trial.curve) == ("complete", 2, [(10, 5), (20, 3), (25, 2)])
    assert (lazygp.study / "journal.jsonl").read_text().count('"report"') == 4


def test_a_job_that_has_finished_unwatched_is_complete(lazygp):
    study = init_with_a_good_run(lazygp, lazygp.script("printf 'RESULT=%s\\n' 9 9 9 9 9 0"))
    lazygp("run-single")
    wait_until(lambda: list(lazygp.study.glob("jobs/*.report")))
    lazygp("run", "--n_iter=0")
    assert (study.best.id, study.best.step) == (1, 6)


def test_a_hundred_thousand_steps(lazygp):
    lazygp.init("seq 100000 | sed s/^/RESULT=/", "--max_steps=100000", "--stopping=median")
    lazygp("run", "--n_iter=1")
    assert lgp.Study.load(lazygp.study).best.curve == [(i, i) for i in range(1, 100_001)]


def test_a_budget_in_steps(lazygp):
    lazygp.init("printf 'RESULT=%s\\n' 1 2 3", "--max_steps=3", "--stopping=none")
    for _ in range(2):
        lazygp("run", "--total_steps=12", "--n_parallel=2")
        assert lazygp.states() == ["complete"] * 4


@pytest.mark.parametrize("flag", ["--grace_steps=2", "--stopping=median"])
def test_what_needs_max_steps_says_so(lazygp, flag):
    assert "need max_steps" in lazygp.fails("init", "--param=x:int:0:1", flag, "true")
    lazygp.init()
    assert "max_steps" in lazygp.fails("run", "--total_steps=5")


def test_on_a_terminal_the_bar_shows_the_step_and_makes_way_for_each_trials_line(lazygp):
    lazygp.init(f"echo STEP=7 RESULT=1; {lazygp.gated()}", "--max_steps=9", "--stopping=none")
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 200))
    line = [*LAZYGP, "run", "-C", lazygp.study, "--n_iter=1"]
    with subprocess.Popen(line, stdout=theirs, stderr=theirs), open(ours, "rb", 0) as terminal:
        os.close(theirs)
        shown = b""
        while b"Best" not in shown:
            shown += terminal.read(1000)
            if b"#0 step 7" in shown:
                lazygp.release()
    assert b"#0 step 7" in shown and b"\r[1/1] trial 0" in shown
