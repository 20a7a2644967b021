"""Runs as they really are: a folder, pauses, best steps, uneven lengths and odd steps."""

import json
import math
import warnings

import pytest

import lazygp_jax as lgp

LINE = {"x": lgp.Float(0, 1)}


def new(**settings):
    return lgp.Study(LINE, **{"direction": "minimize", "seed": 0, "strategy": "random"} | settings)


def run(study, objective, xs, **limits):
    for x in xs:
        study.enqueue({"x": x})
    study.optimize(objective, len(xs), progress=False, **limits)
    return study.trials


def checkpointing(ledger, named=True):
    def train(p):
        saved = lgp.current().directory / "epoch"
        for epoch in range(int(saved.read_text()) + 1 if saved.exists() else 1, 10):
            ledger.append((lgp.current().id, epoch))
            saved.write_text(str(epoch))
            yield lgp.Step(p["x"] + 1 / epoch, epoch if named else None)

    return train


def test_a_run_knows_its_trial(tmp_path):
    def train(p):
        own = lgp.current()
        (own.directory / "model").write_text(json.dumps([own.id, own.seed, own.step]))
        lgp.report(1.0)
        return p["x"] + own.step

    for study in (new(), new(directory=tmp_path)):
        trials = run(study, train, [0.5, 0.1, 0.3])
        best = study.best
        assert json.loads((best.directory / "model").read_text()) == [1, best.seed, 0]
        assert best.value == 1.1 and len({trial.seed for trial in trials}) == 3
    assert lgp.Study.load(tmp_path).best.directory == tmp_path / "trials/1"
    assert new(seed=1).ask().seed != trials[0].seed


def test_outside_a_trial_there_is_a_stand_in():
    own = lgp.current()
    assert (own.id, own.seed, own.step) == (0, 0, 0) and not any(own.directory.iterdir())
    assert lgp.current().directory == own.directory


def test_only_the_best_folders_are_kept_and_nothing_outside_them(tmp_path):
    (outside := tmp_path / "data").mkdir()
    (outside / "precious").touch()

    def train(p):
        (lgp.current().directory / "link").symlink_to(outside)
        return p["x"]

    study = new(directory=tmp_path / "study", keep_best=2)
    running = study.ask()
    (running.directory.parent / "mine").mkdir()
    run(study, train, [0.5, 0.1, 0.9, 0.3, 0.7])
    assert {p.name for p in running.directory.parent.iterdir()} == {"0", "2", "4", "mine"}
    assert (outside / "precious").exists()


def test_a_cleared_study_finds_no_old_checkpoint_and_loses_none(tmp_path):
    study = new(directory=tmp_path)
    (study.ask().directory / "model").touch()
    study.clear()
    assert not any(study.ask().directory.iterdir()) and len([*tmp_path.glob("*/0/model")]) == 1


@pytest.mark.parametrize("named", [True, False])
def test_paused_runs_go_on_where_they_were(tmp_path, named):
    ledger, ended = [], []
    study = new(max_steps=9, stopping="halving", resumable=True, directory=tmp_path)
    xs = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    with warnings.catch_warnings(action="error"):
        run(study, checkpointing(ledger, named), xs, callbacks=[lambda _, t: ended.append(t.id)])
    trials = lgp.Study.load(tmp_path).trials
    assert len(trials) == 9 and len(ledger) == len(set(ledger)) == study.steps_used
    assert [trial.step for trial in trials] == [9, 3, 3, 1, 1, 1, 1, 1, 1]
    assert trials[1].state == "paused" and ended == [0]
    assert trials[1].curve == [(epoch, 0.2 + 1 / epoch) for epoch in (1, 2, 3)]


@pytest.mark.parametrize("resumable", [True, False])
def test_ask_gives_a_paused_trial_again_only_if_the_study_is_resumable(resumable):
    study = new(max_steps=9, stopping="halving", resumable=resumable)
    study.add_all([{"params": {"x": 0}, "value": 0, "curve": [(1, 0), (9, 0)]}])
    for value in range(1, 6):
        assert study.report(trial := study.ask(), 1, value)
    assert trial.state == ("paused" if resumable else "stopped")
    again = study.ask()
    assert (again.id, again.step, again.state) == ((1, 1) if resumable else (6, None)) + (
        "running",
    )


@pytest.mark.parametrize("saves", [True, False])
def test_an_objective_that_starts_again_gives_right_results_and_one_warning(saves):
    def train(p):
        for epoch in range(1, 28):
            if saves:
                (lgp.current().directory / "unread").touch()
            yield p["x"] + 1 / epoch

    study = new(max_steps=27, stopping="halving", resumable=True, grace_steps=2)
    with pytest.warns(UserWarning, match="started again") as said:
        trials = run(study, train, [i / 20 for i in range(12)])
    assert len(said) == 1 and trials[1].step > 3 and trials[1].state == "stopped"
    for trial in trials:
        assert trial.curve == [(e, trial.params["x"] + 1 / e) for e in range(1, trial.step + 1)]


@pytest.mark.parametrize("every", [1, 5])
def test_an_interrupted_run_goes_on_under_its_id(tmp_path, every):
    ledger = []

    def train(p):
        saved = lgp.current().directory / "epoch"
        for epoch in range(int(saved.read_text()) + 1 if saved.exists() else 1, 21):
            ledger.append(epoch)
            if epoch % every == 0:
                saved.write_text(str(epoch))
            yield 1 / epoch
            if len(ledger) == 14:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        new(max_steps=20, resumable=True, directory=tmp_path).optimize(train, total_trials=1)
    (study := lgp.Study.load(tmp_path)).optimize(train, total_trials=1)
    assert [trial.curve for trial in study.trials] == [[(e, 1 / e) for e in range(1, 21)]]
    assert len(ledger) == 20 + 14 % every and study.best.value == 0.05


def test_a_retry_that_goes_on_from_a_checkpoint_gets_its_steps_right():
    study = new(max_steps=20)
    lost = study.ask()
    for step in range(1, 15):
        study.report(lost, step, 1 / step)
    study.tell(lost, state="lost")
    study.optimize(lambda p: (1 / epoch for epoch in range(15, 21)), 1)
    assert study.best.curve == [(epoch, 1 / epoch) for epoch in range(1, 21)]


def overfitting(p, epoch):
    return 0.5 - 0.25 * p["x"] + 0.8 * math.exp(-epoch / 1.5) + 0.04 * p["x"] * max(epoch - 6, 0)


def worse_than_the_best(curve, history):
    return curve.steps[-1] > 12 and curve.losses[-1] > history.best_loss


def test_the_best_step_gives_the_value_and_the_metrics(tmp_path):
    def train(p):
        yield from ({"loss": overfitting(p, epoch), "epoch": epoch} for epoch in range(1, 31))
        return {"latency": 7}

    settings = {"max_steps": 30, "stopping": worse_than_the_best, "result": "best"}
    study = new(direction={"loss": "minimize"}, directory=tmp_path, **settings)
    complete, stopped = run(study, train, [0.1, 1.0])
    assert complete.value == min(dict(complete.curve).values()) and complete.metrics["latency"] == 7
    best = lgp.Study.load(tmp_path).best
    assert (best.id, best.state, best.feasible) == (stopped.id, "stopped", True)
    assert best.metrics == {"loss": overfitting({"x": 1}, 6), "epoch": 6}


def test_the_best_step_is_one_that_meets_the_constraints():
    study = new(direction={"acc": "maximize"}, constraints=["size <= 3"], result="best")
    run(study, lambda p: ({"acc": step / 10, "size": step} for step in range(1, 6)), [0.5])
    assert study.best.metrics == {"acc": 0.3, "size": 3}


@pytest.mark.parametrize("first", [0.0, 0.1])
@pytest.mark.parametrize("returned", [min, lambda losses: losses[-1]])
def test_returning_the_best_step_is_the_same_as_saying_so(first, returned):
    def fit(p):
        losses = []
        while len(losses) < 30:
            losses.append(overfitting(p, len(losses) + 1))
            if lgp.report(losses[-1]):
                break
        return returned(losses)

    study = new(max_steps=30, stopping=worse_than_the_best)
    assert run(study, fit, [first, 1.0])[1].state == "stopped"
    assert study.best.params["x"] == (1.0 if returned is min else first)


@pytest.mark.parametrize("stopping", ["model", "halving", "median"])
def test_runs_of_other_lengths_are_compared_by_their_progress(stopping):
    def train(p):  # the long run is worse at every step, and better at every share of its length
        total = 200 if p["x"] < 0.1 else 10
        for step in range(1, total + 1):
            yield lgp.Step(p["x"] + 1 - step / total, total=total, cost=2 * step)

    study = new(max_steps=10, stopping=stopping)
    long = run(study, train, [0.5, 0.49, 0.48, 0.47, 0.46, 0.05])[-1]
    assert (long.state, long.step, long.total, long.cost) == ("complete", 200, 200, 400)


def test_earlier_runs_keep_their_length_when_max_steps_is_raised(tmp_path):
    def trainer(epochs):
        return lambda p: (p["x"] + 1 / (e + 1) + 1 - e / epochs for e in range(1, epochs + 1))

    run(new(max_steps=10, stopping="halving", directory=tmp_path), trainer(10), [0.2, 0.5, 0.3])
    settings = tmp_path / "settings.yaml"
    settings.write_text(settings.read_text().replace("max_steps: 10", "max_steps: 50"))
    trials = run(lgp.Study.load(tmp_path), trainer(50), [0.2])
    assert [trial.total for trial in trials] == [10, 10, 10, 50] and trials[-1].state == "complete"


def test_trial_time_is_a_budget_that_survives_restarts(tmp_path):
    study = new(directory=tmp_path)
    study.tell(study.ask(), 1.0, run_time=3599.999999)
    again = lgp.Study.load(tmp_path)
    again.optimize(lambda p: p["x"], total_time="1h", progress=False)
    assert len(again.trials) == 2 and again.time_used >= 3600
    again.optimize(lambda p: p["x"], total_time="1h", progress=False)
    assert len(again.trials) == 2


def test_a_pause_adds_up_run_times_and_is_no_part_of_them():
    study = new(max_steps=9, stopping="halving", resumable=True)
    study.tell(trial := study.ask(), state="lost", run_time=100)
    assert study.tell(study.ask(), 1.0, run_time=20) is trial
    assert trial.run_time == trial.cost == study.time_used == 120


def test_nan_before_any_number_is_no_result_yet():
    def train(p):
        for step in range(1, 21):
            yield math.nan if step < 4 or p["x"] > 0.9 or (p["x"] > 0.8 and step == 5) else -step

    trials = run(new(max_steps=20, stopping="median"), train, [0.1, 0.85, 0.95])
    assert trials[0].curve[0] == (4, -4) and trials[0].value == -20
    assert [t.reason for t in trials[1:]] == [f"the result was nan at step {n}" for n in (5, 7)]


def test_folds_are_named_and_stop_nothing():
    def fit(p):
        for hardness in (0.5, 0.0):
            if any(lgp.report(p["x"] + hardness + 1 / epoch, epoch) for epoch in range(1, 11)):
                return None
        return p["x"]

    with pytest.warns(UserWarning, match="each fold"):
        trials = run(new(max_steps=10, stopping="halving"), fit, [0.2, 0.1])
    assert [trial.value for trial in trials] == [0.2, 0.1]


def test_a_max_steps_that_no_run_nears_is_named():
    with pytest.warns(
        UserWarning, match="max_steps is 2000, and no complete run went beyond step 20"
    ):
        run(new(max_steps=2000), lambda p: iter([p["x"]] * 20), [0.3, 0.2, 0.1])


@pytest.mark.parametrize("bad", [{"total": 0}, {"total": 2.5}, {"cost": -1}, {"cost": "1h"}])
def test_a_faulty_total_or_cost_is_named(bad):
    study = new()
    with pytest.raises(ValueError, match=next(iter(bad))):
        study.report(study.ask(), 1, 0.5, **bad)


def test_among_equal_results_the_folder_that_is_kept_is_the_bests(tmp_path):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path, keep_best=1)
    for trial in reversed(study.ask(20)):
        (trial.directory / "model").touch()
        study.tell(trial, 1.0)
    assert list((tmp_path / "trials").iterdir()) == [study.best.directory]


@pytest.mark.filterwarnings("ignore:A trial's steps start again")
@pytest.mark.parametrize("stopping", ["none", "model"])
@pytest.mark.parametrize(
    ("steps", "trained"),
    [
        ([1, 2, 3, 4] * 3, 12),  # folds
        ([2, 4] * 3, 12),  # with a report for every other step
        ([1, 2, 3, 2, 3, 4], 6),  # back to a checkpoint
        ([1, 1, 2, 2, 3, 4], 4),  # a step is reported twice, and trained once
    ],
)
def test_the_budget_counts_steps_that_are_trained_again(tmp_path, stopping, steps, trained):
    study = new(max_steps=4, stopping=stopping, directory=tmp_path)
    study.optimize(lambda p: [lgp.report(1 / k, k) for k in steps][-1], total_steps=2 * trained)
    assert [trial.state for trial in study.trials] == ["complete"] * 2
    assert study.steps_used == lgp.Study.load(tmp_path).steps_used == 2 * trained


@pytest.mark.parametrize("is_named", [False, True])
def test_a_run_that_is_told_after_only_nan_fails_whoever_tells_it(tmp_path, is_named):
    direction = {"loss": "minimize"} if is_named else "minimize"
    study = new(max_steps=50, direction=direction, directory=tmp_path)
    here, elsewhere, recovers, silent = study.ask(4)
    for trial in (here, elsewhere, recovers):
        assert not study.report(trial, 1, {"loss": math.nan} if is_named else math.nan)
    study.report(recovers, 2, 0.5)
    for told in (study.tell(here), lgp.Study.load(tmp_path).tell(elsewhere.id)):
        assert told.state == "failed" and "nan" in told.reason
    assert study.tell(recovers).value == 0.5 and "only_nan" not in recovers.notes
    with pytest.raises(ValueError, match="one number"):  # a forgotten value must not end a trial
        study.tell(silent)
