"""Pauses, best steps, folders and trial time, from the command."""

import lazygp_jax as lgp
from tests.support.runs import paused_study, stopped_winner

# It waits at step 1 of its first run, so that a verdict can reach it.
TRAIN = """
[ -e "$LAZYGP_DIRECTORY/saved" ] || {
  touch "$LAZYGP_DIRECTORY/saved"; echo STEP=1/3; echo COST=5; echo "RESULT=${1#*=}"
  [ "$LAZYGP_TRIAL" = 0 ] || sleep 60
}
echo STEP=2/3; echo RESULT=-1; echo STEP=3/3; echo COST=15; echo RESULT=7
"""


def test_the_flags_end_to_end(lazygp):
    flags = ["--resumable", "--result=best", "--keep_best=1", "--direction=minimize"]
    lazygp.init(TRAIN, *flags, "--max_steps=3", "--stopping=halving")
    assert "paused" not in lazygp("manual-run", "--wait", "--x=0.1").out
    study = lgp.Study.load(lazygp.study)
    assert study.best.value == -1 and study.best.cost == 15
    for x in (0.2, 0.3):
        assert "paused at step 1" in lazygp("manual-run", "--wait", f"--x={x}").out
    study.tell(2, state="stopped")
    assert "Paused: 1" in lazygp("run", "--total_time", study.time_used / 2).out
    assert lazygp.states() == ["complete", "paused", "stopped"]
    assert {path.name for path in (lazygp.study / "trials").iterdir()} == {"0", "1"}
    shown = lazygp("exp").out
    assert f"The answer's folder: {lazygp.study}/trials/0" in shown and "Cost: 25" in shown
    assert [trial["directory"] is None for trial in lazygp.trials()] == [False, False, True]


def test_total_time_is_reached_once(lazygp):
    lazygp.init("sleep 0.2; echo RESULT=1")
    for _ in range(2):
        lazygp("run", "--total_time=0.1")
        assert lazygp.states() == ["complete"]
    assert "total_time" in lazygp.fails("run", "--total_time=soon")


def test_exp_says_how_well_early_values_predict(lazygp):
    space = {"x": lgp.Float(0, 1)}
    study = lgp.Study(
        space, direction="minimize", max_steps=10, stopping="none", directory=lazygp.study
    )
    study.optimize(lambda p: (p["x"] + 1 / step for step in range(1, 11)), 4, progress=False)
    assert "At 20% of their length, 100% of the pairs among 4 complete runs" in lazygp("exp").out


def test_exp_counts_each_runs_own_steps(lazygp):
    used = paused_study(lazygp.study).steps_used
    shown = lazygp("exp").out
    assert "1 complete" in shown and "8 paused" in shown and " 2/18 " in shown
    assert f"Steps: {used} used, and {90 - used} saved" in shown
    assert f"Cost: {2 * used}" in shown and "Trial time: " in shown


def test_exp_shows_a_stopped_runs_best_step_as_a_result(lazygp):
    stopped_winner(lazygp.study)
    shown = lazygp("exp").out
    assert "Best: trial 2, value 0.1" in shown and "(0." not in shown and "folder" not in shown


def test_suggest_names_a_trial_that_would_be_resumed(lazygp):
    lazygp.init("echo RESULT=1", "--resumable")
    (study := lgp.Study.load(lazygp.study)).tell(study.ask(), state="lost")
    assert "Trial 0 is next" in lazygp("suggest").out
    assert "Resumed trial 0" in lazygp("run-single", "--wait").out
    assert lazygp.states() == ["complete"]
