import subprocess
import sys

import numpy as np
import pytest

import lazygp_jax as lgp
from tests.support.frameworks.task import rule

SCORES = [4.0, 1.0, 7.0, 2.0]
CURVE = [(1, 4.0), (2, 2.5), (3, 4.0), (4, 3.5)]


def one_trial(objective, direction="minimize", **settings):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction=direction, max_steps=4, **settings)
    study.optimize(objective, 1, progress=False)
    return study.trials[0]


def by_reports(params):
    for score in lgp.folds(iter(SCORES)):
        assert lgp.current().step == 0
        for epoch in (10, 20):
            assert not lgp.report(score + 20 - epoch, epoch, total=20)
    lgp.report(-1, 1)  # as from a last fit on all the data


def by_yields(params):
    for score in lgp.folds(SCORES):
        yield lgp.Step(99, step=50)
        yield score


@pytest.mark.parametrize("objective", [by_reports, by_yields])
@pytest.mark.parametrize(
    ("stopping", "state", "steps"),
    [
        ("none", "complete", 4),
        (rule(2, resumes=False), "stopped", 2),
        (rule(1, 2, 3, resumes=True), "complete", 4),
    ],
)
def test_each_fold_is_a_step_with_the_mean_so_far(objective, stopping, state, steps):
    trial = one_trial(objective, stopping=stopping, resumable=True)
    assert (trial.state, trial.curve, trial.total) == (state, CURVE[:steps], 4)
    assert trial.value == (3.5 if state == "complete" else None)


def test_a_resumed_trial_skips_its_folds_and_its_own_mean_does_not_count():
    trained = []

    def objective(params):
        scores = []
        for score in lgp.folds(SCORES):
            trained.append(lgp.current().directory.name)
            scores.append(score)
            lgp.report({"loss": score, "twice": 2 * score})
        return {"loss": np.mean(scores), "size": 9}

    with pytest.warns(UserWarning, match="the mean over its folds"):
        trial = one_trial(
            objective, {"loss": "minimize"}, stopping=rule(2, resumes=True), resumable=True
        )
    assert trained == ["fold-1", "fold-2", "fold-3", "fold-4"]
    assert trial.metrics == {"loss": 3.5, "twice": 7, "size": 9}


@pytest.mark.parametrize(
    ("objective", "settings", "cause"),
    [
        (lambda params: list(lgp.folds(SCORES)), {}, "Fold 1 has no score"),
        (lambda params: [by_reports(params), by_reports(params)], {}, "one loop"),
        (by_reports, {"result": "best"}, "luckiest"),
    ],
)
def test_a_mistake_is_named(objective, settings, cause):
    assert cause in one_trial(objective, **settings).reason


def test_the_default_rule_saves_folds_though_they_differ_far_more_than_the_trials():
    def objective(params):
        for fold in lgp.folds([30, -20, 10, 50, -40, 0]):
            lgp.report(fold + params["x"])

    more = {"max_steps": 6, "seed": 0, "strategy": "random"}
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", **more)
    study.optimize(objective, 30, progress=False)
    assert study.best.params["x"] == min(trial.params["x"] for trial in study.trials)
    assert study.steps_used < 0.75 * 30 * 6


def test_in_a_program_and_alone(tmp_path):
    script = f"import lazygp_jax as lgp\nfor s in lgp.folds({SCORES}): lgp.report(s); print(s)"
    command = [sys.executable, "-c", script]
    assert one_trial(lgp.Program(command), directory=tmp_path).curve == CURVE
    assert subprocess.check_output(command, text=True).split() == [*map(str, SCORES)]
