"""A folder belongs to one run, and a result to one step."""

import copy
import functools
import json
import pickle
import shutil
import warnings
from pathlib import Path

import pytest

import lazygp_jax as lgp
from lazygp_jax.storage.recovery import repair
from lazygp_jax.study.analysis import answer
from tests.support import stamps

LINE = {"x": lgp.Float(0, 1)}
PAUSING = {"max_steps": 9, "resumable": True, "stopping": "halving"}
COPIES = [copy.deepcopy, lambda study: pickle.loads(pickle.dumps(study))]

pytestmark = pytest.mark.filterwarnings("error")


def new(space=LINE, **more):
    return lgp.Study(space, **{"direction": "minimize", "seed": 0, "strategy": "random"} | more)


def run(study, objective, xs):
    for x in xs:
        study.enqueue({"x": x})
    study.optimize(objective, len(xs), progress=False)
    return study.trials


def saving(params):
    """It trusts any model that it finds."""
    model = lgp.current().directory / "model"
    if not model.exists():
        model.write_text(repr(params["x"]))
    return float(model.read_text())


def resuming(params):
    own = lgp.current()
    ledger = own.directory / "steps"
    assert steps_in(own) == [*range(1, own.step + 1)]
    for step in range(own.step + 1, 10):
        with ledger.open("a") as file:
            print(step, file=file)
        yield lgp.Step(params["x"] + 1 / step, step)


def steps_in(trial):
    ledger = trial.directory / "steps"
    return [*map(int, ledger.read_text().split())] if ledger.exists() else []


def with_a_pause(space=LINE, **more):
    """Trial 1 is paused at step 1, and four poorer trials will have it resumed."""
    study = new(space, **PAUSING, **more)
    assert run(study, resuming, [0.1, 0.2])[1].state == "paused"
    return study


def lift(study):
    return run(study, resuming, [0.6, 0.61, 0.62, 0.63, 0.64])[1]


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copy_reads_its_originals_folders_and_changes_none(duplicate):
    study = new(keep_best=1)
    run(study, saving, [0.5, 0.3])
    branch = duplicate(duplicate(study))
    assert branch.best.directory == branch.snapshot().record.best.directory == study.best.directory
    assert run(branch, saving, [0.1])[-1].value == 0.1
    assert run(study, saving, [0.4])[-1].value == 0.4
    branch.clear()
    assert run(branch, saving, [0.7, 0.6])[-1].value == 0.6
    assert (study.best.directory / "model").read_text() == "0.3"


def test_a_copy_keeps_its_models_when_the_original_is_cleared():
    study = new()
    run(study, saving, [0.5])
    branch = copy.deepcopy(study)
    study.clear()
    assert run(study, saving, [0.2])[0].value == 0.2
    assert (branch.best.directory / "model").read_text() == "0.5"


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copy_resumes_from_a_copy_of_the_checkpoint(duplicate):
    study = with_a_pause()
    assert steps_in(lift(duplicate(study))) == [1, 2, 3]
    assert steps_in(study.trials[1]) == [1]


def test_a_copy_begins_again_if_the_original_has_gone_on():
    study = with_a_pause()
    branch = copy.deepcopy(study)
    lift(study)
    with pytest.warns(UserWarning, match="Trial 1 begins again.*copied from"):
        again = lift(branch)
    assert steps_in(again) == steps_in(study.trials[1]) == [1, 2, 3]
    assert branch.steps_used == study.steps_used + 1


@pytest.mark.parametrize("damage", ["zeros", "an old backup"])
@pytest.mark.parametrize("adds", [False, True])
def test_an_id_that_the_journal_has_lost_brings_no_folder_along(tmp_path, damage, adds):
    study = new(directory=tmp_path, keep_best=3)
    run(study, saving, [0.9])
    journal = tmp_path / "journal.jsonl"
    backup = journal.read_bytes()
    run(study, saving, [0.1, 0.2])
    journal.write_bytes(backup + (bytes(200) + b"\n" if damage == "zeros" else b""))
    repair.repair(tmp_path)
    study = lgp.Study.load(tmp_path)
    if adds:
        added = study.add_all([{"params": {"x": x}, "value": x} for x in (0.3, 0.4)])
        assert not any(trial.directory.exists() for trial in added)
    assert [trial.value for trial in run(study, saving, [0.5, 0.6])[-2:]] == [0.5, 0.6]
    assert {path.read_text() for path in tmp_path.glob("trials/*unclaimed*/model")} == {
        "0.1",
        "0.2",
    }


@pytest.mark.parametrize("keep_best", [None, 2])
def test_a_deleted_trials_folder_is_pruned_like_any_other(tmp_path, keep_best):
    study = new(directory=tmp_path, keep_best=keep_best)
    folder = run(study, saving, [0.1, 0.2])[0].directory
    study.delete(0)
    assert folder.exists() == (keep_best is None) and study.best.directory.exists()


@pytest.mark.parametrize("stopping", ["halving", "model"])
def test_keep_best_bounds_the_disk_with_pauses(tmp_path, stopping):
    sizes = []
    study = new(directory=tmp_path, keep_best=2, **PAUSING | {"stopping": stopping})

    def measure(*_):
        sizes.append(len(list(tmp_path.glob("trials/*"))))

    study.optimize(resuming, 50, on_step=measure, progress=False)
    assert max(sizes) <= 2 + 10 + 1  # the best, the paused, and the one that runs
    paused = [trial for trial in study.trials if trial.state == "paused"]
    spare = [trial for trial in study.trials if "no room" in (trial.reason or "")]
    assert len(paused) == 10 and all(steps_in(trial) for trial in paused)
    assert {trial.state for trial in study.trials} == {"complete", "paused", "stopped"}
    assert spare and study.steps_used == len(sizes)
    best_at_first_rung = min(
        (t for t in paused + spare if t.step == 1), key=lambda t: t.curve[0][1]
    )
    assert best_at_first_rung in paused


@pytest.mark.parametrize(
    "change", [{"space": {"x": lgp.Float(0.5, 1)}}, {"constraints": ["x > 0.5"]}]
)
@pytest.mark.parametrize("waiting", ["paused", "lost", "enqueued"])
def test_nothing_runs_at_params_that_are_now_forbidden(change, waiting):
    study = with_a_pause()
    if waiting != "paused":
        study.enqueue({"x": 0.15})
    if waiting == "lost":
        study.tell(study.ask(), state="lost")
    study.change_space(**{"space": LINE} | change)
    ran = []
    for x in 0.6, 0.61, 0.62, 0.63, 0.64:
        study.enqueue({"x": x})
    study.optimize(resuming, 5, on_step=lambda _, t, *__: ran.append(t.params["x"]), progress=False)
    assert set(ran) == {0.6, 0.61, 0.62, 0.63, 0.64}
    study.change_space(LINE, constraints=[])
    assert study.ask().params["x"] == (0.2 if waiting == "paused" else 0.15)


def test_a_run_begins_again_without_a_parameter_that_it_had(tmp_path):
    study = with_a_pause(LINE | {"y": lgp.Float(0, 1)}, directory=tmp_path)
    with pytest.warns(UserWarning, match="varied"):
        study.change_space(LINE)
    with pytest.warns(UserWarning, match="Trial 1 begins again.*'y'") as said:
        again = lift(study)
    assert len(said) == 1 and steps_in(again) == [1, 2, 3]
    assert (tmp_path / "trials/1-superseded-1/steps").read_text() == "1\n"
    assert lgp.Study.load(tmp_path).trials[1].curve == again.curve


def test_a_resume_under_another_objective_is_named(tmp_path):
    with_a_pause(directory=tmp_path)

    def other(params):
        return resuming(params)

    with pytest.warns(UserWarning, match="resuming began go on under other"):
        run(lgp.Study.load(tmp_path), other, [0.6, 0.61, 0.62, 0.63, 0.64])


@pytest.mark.parametrize("is_careful", [True, False])
@pytest.mark.parametrize("result", ["last", "best"])
@pytest.mark.parametrize("saved", range(1, stamps.STEPS + 1))
def test_a_death_between_a_save_and_its_report_is_mended_or_said(saved, result, is_careful):
    settings = {"max_steps": stamps.STEPS, "resumable": True, "result": result}
    study = new(direction={"loss": "minimize"}, **settings)
    killer = stamps.Killer(2 * saved)
    more = {"born": int, "is_limited": False, "is_careful": is_careful}
    job = functools.partial(stamps.generator, write=killer.around(Path.write_text), **more)
    with pytest.raises(KeyboardInterrupt):
        study.optimize(job, 1, progress=False)
    with warnings.catch_warnings(record=True, action="always") as said:
        study.optimize(job, total_trials=1, progress=False)
    [trial] = study.trials
    is_in_doubt = not is_careful and (result == "best" or saved == stamps.STEPS)
    assert bool(said) == ("warning" in trial.notes) == is_in_doubt
    assert is_in_doubt or trial.metrics["size"] == stamps.saved(trial)[result]


def returning(returns):
    def train(params):
        if any(lgp.report(loss) for loss in (0.5, params["x"], 0.9)):
            return None
        return returns[lgp.current().id]

    return train


@pytest.mark.parametrize("coincidences", [1, 2, 3])
def test_what_a_run_returns_stands_whatever_was_inferred(tmp_path, coincidences):
    xs = [0.1, 0.2, 0.3, 0.4]
    returns = xs[:coincidences] + [0.7] * (len(xs) - coincidences)
    study = new(directory=tmp_path)
    run(study, returning(returns), xs[:coincidences])
    assert study.settings.options.result == ("auto" if coincidences == 1 else "best")
    study = new(directory=tmp_path, result="auto")
    with warnings.catch_warnings(record=True, action="always") as said:
        run(study, returning(returns), xs[coincidences:])
    assert len(said) == (coincidences > 1) and study.settings.options.result == "auto"
    assert [trial.value for trial in lgp.Study.load(tmp_path).trials] == returns


def test_the_users_word_replaces_an_inference(tmp_path):
    run(new(directory=tmp_path), returning([0.1, 0.2]), [0.1, 0.2])
    study = new(directory=tmp_path, result="best")
    assert run(study, returning([0, 0, 0.7]), [0.3])[-1].value == 0.3


def test_a_returned_value_does_not_borrow_the_last_steps_feasibility():
    def train(params):
        for loss, size in (0.1, 9), (0.5, 1):
            lgp.report({"loss": loss, "size": size})
        return 0.1

    study = new(direction={"loss": "minimize"}, constraints=["size <= 3"], result="best")
    assert run(study, train, [0.5])[0].metrics == {"loss": 0.5, "size": 1}


def test_a_restart_raises_an_earlier_studys_format(tmp_path):
    pinned = Path(__file__).parents[1] / "release/v0_3_0/studies/pauses"
    study = lgp.Study.load(shutil.copytree(pinned, tmp_path / "study"))
    trial = study.ask()

    def header():
        return json.loads((study.directory / "journal.jsonl").read_text().splitlines()[0])

    assert trial.step and header()["format"] == 3
    with pytest.warns(UserWarning, match="begins again"):
        study._controller.restart(trial.id, "a test says so")
    assert header()["format"] == 4 and lgp.Study.load(study.directory).trials[trial.id].curve == []


@pytest.mark.parametrize("duplicate", [lambda study: study, *COPIES])
def test_an_answer_without_a_model_says_so_where_other_trials_have_one(duplicate):
    study = new()
    run(study, saving, [0.5])
    study = duplicate(study)
    study.add({"x": 0.1}, 0.1)
    assert "No model" in answer.missing_model(study.settings, study.recommend())


def test_a_trial_can_be_deleted_without_the_studys_own_parts(tmp_path):
    parts = {"stopping": lambda curve, history: False, "strategy": lambda history, rng: {"x": 0.5}}
    run(new(directory=tmp_path, keep_best=2, max_steps=3, **parts), saving, [0.1, 0.2])
    assert not lgp.Study.load(tmp_path).delete(0).directory.exists()


@pytest.mark.parametrize(("steps", "is_in_doubt"), [([2], True), ([1], False), ([5, 10], False)])
def test_a_first_step_that_may_be_missing_is_noted(steps, is_in_doubt):
    study = new(max_steps=20, resumable=True, result="best", stopping="none")
    study.tell(study.ask(), state="lost")
    trial = study.ask()
    for step in steps:
        study.report(trial, step, 0.5)
    assert ("warning" in study.tell(trial, state="stopped").notes) == is_in_doubt


def test_a_copy_never_turns_back_to_the_folder_of_a_run_that_it_has_resumed():
    branch = copy.deepcopy(with_a_pause())
    shutil.rmtree(lift(branch).directory)
    assert not branch.trials[1].directory.exists()
    assert not copy.deepcopy(branch).trials[1].directory.exists()
