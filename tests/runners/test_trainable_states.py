"""The state that a Trainable loads is that of its trial's result, or it says that it is not."""

import itertools
import shutil

import jax.numpy as jnp
import pytest

import lazygp_jax as lgp
from tests.support import stamps

pytestmark = pytest.mark.filterwarnings("error")


def new(**more):
    usual = {"direction": {"loss": "minimize"}, "seed": 0, "max_steps": stamps.STEPS}
    return lgp.Study({"x": lgp.Float(0, 1)}, strategy="random", **usual | more)


def test_the_best_state_meets_the_constraints():
    study = new(result="best", constraints=["size <= 1"], stopping="none")
    study.optimize(stamps.trainable(), 4, progress=False)
    assert any(min(dict(trial.curve).values()) < trial.value for trial in study.trials)
    assert [stamps.trainable().load(study, trial)["step"] for trial in study.trials] == [1] * 4


@pytest.mark.parametrize("damage", [lambda path: path.write_text("PK"), lambda path: path.unlink()])
def test_another_steps_state_comes_with_a_warning(damage):
    study = new(result="best")
    study.optimize(stamps.trainable(), 1, progress=False)
    damage(study.best.directory / "best.npz")
    with pytest.warns(UserWarning, match="This is the state of step 5"):
        stamps.trainable().load(study)


@pytest.mark.parametrize("result", ["best", "last"])
def test_the_state_is_the_results_wherever_the_process_dies(tmp_path, result):
    job = stamps.trainable()
    for moment in itertools.count(1):
        live, remains = tmp_path / f"live-{moment}", tmp_path / f"remains-{moment}"
        study = new(result=result, resumable=True, directory=live)
        with stamps.Killer(moment, lambda a=live, b=remains: shutil.copytree(a, b)).watching():
            study.optimize(job, 1, progress=False)
        if not remains.exists():
            break
        study = lgp.Study.load(remains)
        study.optimize(job, total_trials=1, progress=False)
        [trial] = study.trials
        assert len(trial.curve) == stamps.STEPS
        assert job.load(study)["step"] == trial.metrics["size"]
    assert moment > 2 * stamps.STEPS


def counting(width, offset, from_step=0):
    def step(state, params):
        count = state[0] + 1
        return state + 1, {"loss": 1 / count + offset * (count > from_step)}

    return lgp.Trainable(lambda key, params: jnp.zeros(width), step)


@pytest.mark.parametrize(
    ("result", "changed", "said", "kept"),
    [
        ("best", (3, 10), "another model", 0),
        ("last", (2, 10), "begins again.*step 1 now gives 11", 0),
        ("last", (2, 10, 1), "curve is replaced.*step 2 now gives 10.5", 1),
    ],
)
def test_a_resume_notices_another_job(result, changed, said, kept):
    def interrupt(study, trial, step, metrics):
        if step == 3:
            raise KeyboardInterrupt

    study = new(result=result, resumable=True)
    with pytest.raises(KeyboardInterrupt):
        study.optimize(counting(2, 0), 1, on_step=interrupt, progress=False)
    job = counting(*changed)
    with pytest.warns(UserWarning, match=said):
        study.optimize(job, total_trials=1, progress=False)
    expected = [1 / step + 10 * (step > kept) for step in range(1, 6)]
    assert [value for _, value in study.best.curve] == pytest.approx(expected)
    assert job.load(study).tolist() == [5] * changed[0]


@pytest.mark.parametrize("static", [3, None, [3], b"lr"])
def test_static_takes_only_names(static):
    with pytest.raises(ValueError, match="static is a list of the names of Floats"):
        lgp.Trainable(min, max, static=static)


def test_load_says_that_the_target_size_has_not_been_run():
    space = {"x": lgp.Float(0, 1), "width": lgp.Scale([8, 16], target=64)}
    study = lgp.Study(space, direction="minimize", strategy="random", seed=0)
    for x, width in itertools.product([0.1, 0.5, 0.9], [8, 16]):
        study.add({"x": x, "width": width}, abs(x - 0.5) + 1 / width)
    with pytest.raises(ValueError, match="not been run at the target size"):
        stamps.trainable().load(study)
