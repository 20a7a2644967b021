"""The studies that release 0.2.0 stored, and the objects that it pickled, go on."""

import json
from pathlib import Path

import optuna
import pytest

import lazygp_jax as lgp
from lazygp_jax.dashboard.server import create_app
from lazygp_jax.integrations.optuna import LazyGPSampler
from tests.release import storing
from tests.release.storing import restored
from tests.release.v0_2_0 import tasks
from tests.support.shell import lazygp  # noqa: F401

STUDIES = Path(__file__).with_name("studies")


@pytest.fixture
def opened(tmp_path):
    def load(name, **parts):
        restored(STUDIES / name, tmp_path / name)
        return lgp.Study.load(tmp_path / name, **parts)

    return load


def one_more(study, objective, origin="model"):
    """The next trial, as it is stored. The earlier ones must stay as they were."""
    before = list(map(repr, study.trials))
    study.optimize(objective, 1, progress=False)
    *earlier, last = (lgp.Study.load(study.directory) if study.directory else study).trials
    assert list(map(repr, earlier)) == before
    assert last.origin == origin and last.state in ("complete", "stopped")
    return last


def test_curves(opened):
    study = opened("curves")
    *_, cut, diverged, running = study.trials
    assert (cut.state, diverged.state, running.state) == ("stopped", "failed", "running")
    assert study.forecast(cut).lower < study.forecast(cut).upper
    study.report(running, 6, 2.0)
    assert study.tell(running).curve == [(1, 0.25), (6, 2.0)] and study.best is running
    assert one_more(study, tasks.rising).curve


def test_metrics_and_constraints(opened):
    study = opened("metrics")
    assert study.best.value > min(trial.value for trial in study.trials if trial.feasible is False)
    last = one_more(study, tasks.sized)
    assert last.feasible == (last.metrics["size"] <= 6) and sum(last.params.values()) <= 1.6


def test_a_front(opened):
    study = opened("front")
    assert len(study.front) > 1 and set(one_more(study, tasks.sized).metrics) == {"loss", "size"}
    assert [study.add({"x": 1, "y": 1}, {"loss": -1, "size": 11})] == study.front


def test_conditions(opened):
    params = one_more(opened("conditions"), tasks.loss).params
    assert ("y" in params) == (params["optimizer"] == "sgd")
    assert ("width" in params) == (params["layers"] >= 3)


def test_a_changed_space(opened):
    study = opened("changed")
    params = one_more(study, tasks.loss).params
    assert set(params) == {"x", "act", "y", "bias"} and params["act"] != "elu"
    study.change_space({**study.space, "old": [1, 2]}, earlier={"old": 1})
    assert {trial.params["old"] for trial in study.trials[:4]} == {1, 2}


def test_parts_of_ones_own(opened):
    study = opened("custom", **tasks.PARTS)
    assert one_more(study, tasks.falling, "custom").step == 6
    assert one_more(study, tasks.falling, "custom").reason == "an odd one"


def test_a_study_from_the_command(lazygp):  # noqa: F811
    before = restored(STUDIES / "command", lazygp.study)["trials"]
    assert {trial["state"] for trial in before} == {"complete", "stopped", "failed"}
    lazygp("run", "--n_iter", 1, "--sleep", 0.1)
    *earlier, last = lazygp.trials()
    assert [trial["curve"] for trial in earlier] == [trial["curve"] for trial in before]
    assert last["origin"] == "model" and last["curve"] and set(last["metrics"]) == {"loss", "size"}


def test_the_routes_take_their_arguments(opened):
    client = create_app(opened("command").directory).test_client()
    version = client.get("/api/version").json["version"]
    paths = [
        f"/api/study?since={version}&latest=2&trial=0",
        "/api/study?at=3",
        "/api/plot?name=curves&at=5",
        "/api/plot?name=convergence&metric=size",
    ]
    assert [path for path in paths if client.get(path).status_code != 200] == []
    assert "broken" in json.dumps(client.get("/api/output?id=1").json)


def unpickled(name, directory=None):
    return storing.load(STUDIES.with_name("pickles") / f"{name}.pickle", directory)


def test_a_pickled_study():
    study = unpickled("study")
    assert [trial.state for trial in study.trials] == [*["complete"] * 4, "stopped", "running"]
    assert (study.best.value, study.max_steps, study.trials[4].curve) == (-0.1, 6, [(1, -0.5)])
    assert study.tell(5, 2.0) is study.best and one_more(study, tasks.rising).id == 6


def test_a_pickled_stored_study(opened):
    loaded = opened("front")
    study = unpickled("stored_study", loaded.directory)
    assert repr(study.front) == repr(loaded.front)
    assert study.add({"x": 1, "y": 1}, {"loss": 1, "size": 1}).id == loaded.trials[-1].id


def test_a_pickled_trial():
    trial, own = unpickled("trial"), unpickled("study").trials[4]
    assert isinstance(trial, lgp.Trial) and repr(trial) == repr(own)
    assert (trial.state, trial.origin, trial.reason) == ("stopped", "model", "cut short")
    assert trial.curve == [(1, -0.5)] and trial.prediction.median == own.prediction.median


def test_a_pickled_sampler():
    fresh = LazyGPSampler(seed=7, n_startup_trials=2, kernel="matern32")
    studies = [optuna.create_study(sampler=sampler) for sampler in (unpickled("sampler"), fresh)]
    for study in studies:
        study.optimize(tasks.for_optuna, 3)
    assert [t.params for t in studies[0].trials] == [t.params for t in studies[1].trials]


def test_a_pickled_pruner():
    study = optuna.create_study(pruner=unpickled("pruner"))
    for value in [1, 2, 3, 4, 5, 6, 50]:
        trial, answers = study.ask({"x": optuna.distributions.FloatDistribution(0, 1)}), []
        for step in range(1, 7):
            trial.report(value, step)
            answers += [trial.should_prune()] if value == 50 else []
        study.tell(trial, value)
    assert answers[:3] == [False, False, True]


def test_a_pickled_program():
    expected = lgp.Program(["train"], runner="slurm", timeout="4h", switches=["amp"])
    assert unpickled("program") == expected
