"""The studies that commit 1a74579 stored in format 3, and the objects that it pickled, go on."""

import math
from pathlib import Path

import optuna
import pytest

import lazygp_jax as lgp
from lazygp_jax.integrations.optuna import LazyGPSampler
from tests.release import storing
from tests.release.storing import restored
from tests.release.v0_3_0 import tasks
from tests.support.shell import lazygp  # noqa: F401

STUDIES = Path(__file__).with_name("studies")


@pytest.fixture
def opened(tmp_path):
    def load(name):
        restored(STUDIES / name, tmp_path / name)
        return lgp.Study.load(tmp_path / name)

    return load


def one_more(study, objective):
    """The next trial, as it is stored. The earlier ones must stay as they were."""
    before = list(map(repr, study.trials))
    study.optimize(objective, 1, progress=False)
    *earlier, last = lgp.Study.load(study.directory).trials
    assert list(map(repr, earlier)) == before
    assert last.state in ("complete", "stopped")
    return last


def test_pauses(opened):
    study = opened("pauses")
    assert {trial.state for trial in study.trials} == {"complete", "paused", "lost"}
    (lost,) = [trial for trial in study.trials if trial.state == "lost"]
    curve = lost.curve
    assert study.ask() is lost and lost.curve == curve
    study.tell(lost, state="stopped")
    steps = {trial: trial.step for trial in study.trials if trial.state == "paused"}
    assert all((trial.directory / "step").read_text() == str(steps[trial]) for trial in steps)

    def newcomers_are_poor(params):
        penalty = 0 if lgp.current().id in [trial.id for trial in steps] else 5
        return (given._replace(value=given.value + penalty) for given in tasks.resuming(params))

    study.optimize(newcomers_are_poor, total_steps=study.steps_used + 40, progress=False)
    assert any(trial.step > step for trial, step in steps.items())
    assert all([step for step, _ in t.curve] == [*range(1, t.step + 1)] for t in steps)


def test_the_best_step(opened):
    study = opened("best_step")
    best = study.best
    assert best.metrics["size"] <= 2 and best.value < best.curve[-1][1]
    assert (study.trials[-1].total, study.trials[-1].cost) == (2, 7)
    last = one_more(study, tasks.overfitting)
    assert last.cost == 2.5 * last.step and last.value in dict(last.curve).values()


def test_a_confirmation_is_not_run_again(opened):
    study = opened("repeats")
    count = len(study.trials)
    result = study.confirm(tasks.noisy, top=2, seeds=2, progress=False)
    assert len(study.trials) == count and result.rows == unpickled("confirmation").rows
    assert "2 fresh seeds" in study.summary()
    one_more(study, tasks.noisy)


def test_an_earlier_study(opened):
    study = opened("earlier")
    assert list(study.prior_trust()) == ["repeats"]
    assert one_more(study, tasks.loss).origin == "prior"


def test_a_nested_space_with_notes(opened):
    study = opened("nested")
    assert study.trials[0].notes == {"tags": ["baseline", "checked"]}
    last = one_more(study, tasks.nested)
    assert (last.id, last.origin, last.params["model"]["x"]) == (6, "enqueued", 0.25)


def test_a_study_from_the_command(lazygp):  # noqa: F811
    before = restored(STUDIES / "command", lazygp.study)["trials"]
    assert {trial["state"] for trial in before} == {"complete", "paused"}
    lazygp("run", "--n_iter", 1, "--sleep", 0.1)
    *earlier, last = lazygp.trials()
    for now, then in zip(earlier, before, strict=True):
        assert now["curve"][: len(then["curve"])] == then["curve"]
    assert last["curve"]


def unpickled(name, directory=None):
    return storing.load(STUDIES.with_name("pickles") / f"{name}.pickle", directory)


def test_a_pickled_study_and_its_trials():
    study = unpickled("study")
    trials = unpickled("trials")
    assert list(map(repr, study.trials)) == list(map(repr, trials))
    assert [(t.curve, t.cost) for t in study.trials] == [(t.curve, t.cost) for t in trials]
    assert {trial.state for trial in trials} == {"complete", "paused"}
    assert study.best.notes == {"tags": ["baseline"]} and study.best.metrics["odd"] == math.inf
    assert study.tell(study.ask(), -1.0) is study.best


def test_a_pickled_stored_study(opened):
    loaded = opened("pauses")
    study = unpickled("stored_study", loaded.directory)
    assert repr(study.trials) == repr(loaded.trials)
    assert study.add({"x": 1, "y": 1}, 3.0).id == loaded.trials[-1].id


def test_pickled_settings(tmp_path):
    study = lgp.Study.create(tmp_path, unpickled("settings"))
    assert study.max_steps == tasks.STEPS
    assert set(study.ask().params["model"]) == {"x", "y"}


def test_pickled_answers(opened):
    advice = unpickled("recommendation")
    assert advice.trial.params == advice.params and advice.lower < advice.median < advice.upper
    assert advice.trial.value == opened("repeats").trials[advice.trial.id].value
    result = unpickled("confirmation")
    assert result.params == result.rows[0].params and "mean" in str(result)


def test_a_pickled_step_and_program():
    assert unpickled("step") == lgp.Step(0.5, step=2, total=4, cost=1.5)
    expected = lgp.Program(["train"], runner="slurm", timeout="4h", switches=["amp"])
    assert unpickled("program") == expected


def test_a_pickled_trainable():
    study = lgp.Study(tasks.SPACE, direction="minimize", max_steps=2, seed=0)
    study.optimize(unpickled("trainable"), 1, progress=False)
    assert study.best.value == pytest.approx(tasks.loss(study.best.params) + 0.5)


def test_a_pickled_sampler():
    fresh = LazyGPSampler(seed=7, n_startup_trials=2, kernel="matern32")
    studies = [optuna.create_study(sampler=sampler) for sampler in (unpickled("sampler"), fresh)]
    for study in studies:
        study.optimize(tasks.for_optuna, 3)
    assert [t.params for t in studies[0].trials] == [t.params for t in studies[1].trials]


def test_a_pickled_pruner():
    study = optuna.create_study(pruner=unpickled("pruner"))
    for value in [1, 2, 3, 4, 5, 6, 50]:
        trial = study.ask({"x": optuna.distributions.FloatDistribution(0, 1)})
        answers = []
        for step in range(1, 7):
            trial.report(value, step)
            answers += [trial.should_prune()] if value == 50 else []
        study.tell(trial, value)
    assert answers[:3] == [False, False, True]
