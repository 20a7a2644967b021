"""Each callback in each situation, on its real framework, against a run without the callback."""

import importlib
import math
import pickle
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.integrations import _boosting
from lazygp_jax.runners import reporting
from tests.support.frameworks.task import STEPS, VALID, Watch, X, rule

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

BOOSTERS = ["lightgbm", "xgboost"]
FRAMEWORKS = [*BOOSTERS, "keras", "lightning", "transformers"]
BY_STEPS = {"eval_strategy": "steps", "eval_steps": 3, "max_steps": 17}
MID_EPOCH = {"max_steps": 18, "val_check_interval": 3, "check_val_every_n_epoch": None}
SITUATIONS = {  # the options of each framework that has it
    "plain": dict.fromkeys(FRAMEWORKS, {}),
    "own early stopping": dict.fromkeys(FRAMEWORKS, {"patience": 2, "steps": 9}),
    "own early stopping, not reached": dict.fromkeys(BOOSTERS, {"patience": 9}),
    "own best checkpoint": dict.fromkeys(["lightning", "transformers"], {"keep": True}),
    "own saves in between": {"transformers": {"save_steps": 2}},
    "saving only the best": {"transformers": {"keep": True, "save_strategy": "best"}},
    "lower rate on a plateau": dict.fromkeys(["keras", "lightning"], {"plateau": True}),
    "a plateau and a limit in steps": {"lightning": {"plateau": True, "max_steps": 20}},
    "a least length": {"lightning": {"min_epochs": STEPS}},
    "a limit in steps": {
        "keras": {"steps_per_epoch": 2},
        "lightning": MID_EPOCH,
        "transformers": BY_STEPS | {"eval_on_start": True},
    },
    "epochs end before the limit in steps": {"lightning": {"max_steps": 99}},
    "steps end within an epoch": {"transformers": {"max_steps": 22}},
    "validation every other epoch": {
        "keras": {"validation_freq": 2},
        "lightning": {"check_val_every_n_epoch": 2},
    },
    "gradient accumulation": {
        "keras": {"gather": 3},
        "lightning": {"accumulate_grad_batches": 2},
        "transformers": {"gradient_accumulation_steps": 2},
    },
    "validation within an accumulation": {
        "lightning": MID_EPOCH | {"accumulate_grad_batches": 2, "max_steps": 9}
    },
    "the estimator": dict.fromkeys(BOOSTERS, {"estimator": True, "patience": 2, "steps": 9}),
    "dart": {
        "lightgbm": {"boosting": "dart", "drop_rate": 0.3, "skip_drop": 0, "rate": 2},
        "xgboost": {"booster": "dart", "rate_drop": 1, "rate": 3},
    },
    "a forest": {
        "lightgbm": {"boosting": "rf", "bagging_fraction": 0.5, "bagging_freq": 1},
        "xgboost": {"num_parallel_tree": 2},
    },
    "linear": {"lightgbm": {"linear_tree": True}, "xgboost": {"booster": "gblinear", "rate": 0.5}},
}
STARTS_AGAIN = [("lightgbm", "dart"), ("lightgbm", "a forest")]


def framework(name):
    return importlib.import_module(f"tests.support.frameworks.with_{name}")


def close(found, expected):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=1e-4, atol=1e-6)


def run(objective, **settings):
    """One trial, to its end. After Ctrl-C it goes on."""
    settings = {"max_steps": 99, "stopping": "none", "resumable": True} | settings
    study = lgp.Study({"unused": lgp.Float(0, 1)}, direction="minimize", **settings)
    try:
        study.optimize(lambda params: objective() and None, total_trials=1, progress=False)
    except KeyboardInterrupt:
        study.optimize(lambda params: objective() and None, total_trials=1, progress=False)
    [trial] = study.trials
    if "traceback" in trial.notes:
        raise AssertionError(trial.notes["traceback"][-1500:])
    return trial


def check(library, job, monkeypatch, *, starts_again=False):
    """An unbroken run, and one that is paused at each even step and is interrupted once."""
    plain = Watch(ours=False)
    plain_model = library.predict(job(plain))
    last_start = max(i for i, (step, _) in enumerate(plain.seen) if step == plain.seen[0][0])
    seen = plain.seen[last_start:]
    curve = [(step, library.metric(predictions)) for step, predictions in seen]
    best = int(np.argmin([value for _, value in curve]))

    def compare(watch, value, **settings):
        models = []
        trial = run(lambda: models.append(library.predict(job(watch))), **settings)
        assert trial.state == "complete"
        close(trial.curve, curve)
        close(trial.value, value)
        close(models[-1], plain_model)
        close(library.load(trial.directory, is_best=False), seen[-1][1])
        close(library.load(trial.directory, is_best=True), seen[best][1])
        for metric, values in plain.history.items():
            close(watch.history[metric], values)
        return len(models)

    monkeypatch.setattr(_boosting, "_SAVING_SHARE", 1e-12)  # only when it must
    unbroken = Watch(ours=True)
    compare(unbroken, curve[best][1], result="best")
    assert len(unbroken.seen) == len(plain.seen)

    monkeypatch.setattr(_boosting, "_SAVING_SHARE", math.inf)
    broken = Watch(ours=True, interrupt_at=len(plain.seen) - 1)
    pauses = rule(*range(2, 99, 2), resumes=True)
    if starts_again:
        with pytest.warns(UserWarning, match="cannot go on from a saved model"):
            compare(broken, curve[-1][1], stopping=rule(2, resumes=True))
    else:
        assert compare(broken, curve[-1][1], stopping=pauses) > 1
        assert len(broken.seen) <= len(plain.seen) + 1
    return curve


@pytest.mark.parametrize(
    ("name", "situation"), [(name, key) for key, row in SITUATIONS.items() for name in row]
)
def test_one_fit(name, situation, monkeypatch):
    library, options = framework(name), SITUATIONS[situation][name]
    again = (name, situation) in STARTS_AGAIN
    curve = check(library, lambda w: library.fit(w, **options), monkeypatch, starts_again=again)
    if "patience" in options:
        values = [value for _, value in curve]
        assert min(values) < values[-1] and len(values) < 9


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_second_fit_that_counts_from_the_start(name, monkeypatch):
    library = framework(name)

    def job(watch):
        first = library.fit(watch, rate=0.5, steps=3)
        return library.fit(watch, steps=4, after=None if name in BOOSTERS else first)

    check(library, job, monkeypatch)


@pytest.mark.parametrize("name", [*BOOSTERS, "keras"])
def test_a_second_fit_that_counts_on(name, monkeypatch):
    curve = check(framework(name), framework(name).go_on, monkeypatch)
    assert [step for step, _ in curve] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_folds(name):
    library = framework(name)

    def job(watch):
        return [library.fit(watch, rate, steps=2) for rate in lgp.folds([0.5, 2, 1])]

    models = [library.predict(model) for model in job(Watch(ours=False))]
    scores = [library.metric(model) for model in models]
    watch = Watch(ours=True, interrupt_at=4)
    trial = run(lambda: job(watch), stopping=rule(1, resumes=True))
    close(trial.curve, [(k, np.mean(scores[:k])) for k in (1, 2, 3)])
    close(trial.value, np.mean(scores))
    close([library.load(trial.directory / f"fold-{k}", is_best=False) for k in (1, 2, 3)], models)
    assert len(watch.seen) <= 3 * 2 + 1


@pytest.mark.parametrize("patience", [None, 1, 9])
@pytest.mark.parametrize("name", BOOSTERS)
def test_a_boosters_own_cross_validation(name, patience):
    library, found = framework(name), []

    def job():
        found.append(library.cross_validate([library.callback()], patience))

    means = library.cross_validate([], None)
    trial = run(job, stopping=rule(1, resumes=True))
    assert trial.state == "complete" and (trial.step < STEPS) == (patience == 1)
    close(trial.curve, list(enumerate(means, 1))[: trial.step])
    close(found[-1], library.cross_validate([], patience))


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_stopped_run_trains_no_more_and_keeps_its_model(name):
    library, watch = framework(name), Watch(ours=True)
    trial = run(lambda: [library.fit(watch), library.fit(watch)], stopping=rule(2, resumes=False))
    assert (trial.state, trial.step, trial.total) == ("stopped", 2, STEPS)
    assert [step for step, _ in watch.seen] == [1, 2]
    close(library.load(trial.directory, is_best=False), watch.seen[-1][1])


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_outside_a_trial_no_fit_goes_on_from_another(name):
    library, watch = framework(name), Watch(ours=True)
    library.fit(watch, steps=2), library.fit(watch, steps=2)
    assert [step for step, _ in watch.seen] == [1, 2, 1, 2]
    close(watch.seen[-1][1], watch.seen[1][1])


@pytest.mark.parametrize("has_its_record", [True, False])  # which release 0.3.0 did not write
@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_kill_between_a_checkpoint_and_its_report(name, has_its_record, monkeypatch):
    library, plain, watch = framework(name), Watch(ours=False), Watch(ours=True)
    library.fit(plain, steps=3)
    fatal_step = 3 if has_its_record else 2

    def report_or_die(value, step, **more):
        if step == fatal_step:
            monkeypatch.undo()
            if not has_its_record:
                lgp.report(value, step, **more)
                (lgp.current().directory / "fit.json").unlink()
            raise KeyboardInterrupt
        return lgp.report(value, step, **more)

    monkeypatch.setattr(_boosting, "_SAVING_SHARE", math.inf)
    monkeypatch.setattr(reporting, "report", report_or_die)
    trial = run(lambda: library.fit(watch, steps=3))
    close(trial.curve, [(step, library.metric(each)) for step, each in plain.seen])
    assert len(watch.seen) <= 3


def test_a_kill_while_one_fit_makes_room_for_the_next(monkeypatch):
    library, rename = framework("lightgbm"), Path.rename

    def rename_and_die(path, target):
        monkeypatch.undo()
        rename(path, target)
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", rename_and_die)
    watch = Watch(ours=True)
    trial = run(lambda: library.go_on(watch))
    assert [step for step, _ in watch.seen] == [1, 2, 3, 4, 5, 6]
    close(library.load(trial.directory / "fit-1", is_best=False), watch.seen[1][1])


def test_sigterm_under_lightning_is_no_result():
    class Terminated(Watch):
        def see(self, step, predictions):
            if step == 2:
                signal.raise_signal(signal.SIGTERM)

    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", max_steps=STEPS)
    with pytest.raises(SystemExit):
        study.optimize(lambda params: framework("lightning").fit(Terminated(ours=True)), 2)
    assert [trial.state for trial in study.trials] == ["lost"]


@pytest.mark.parametrize("name", BOOSTERS)
def test_in_a_program(name, tmp_path):
    library, plain = framework(name), Watch(ours=False)
    library.fit(plain)
    values = [library.metric(each) for _, each in plain.seen]
    script = f"from {library.__name__} import fit; from {Watch.__module__} import Watch"
    command = [sys.executable, "-c", f"{script}; fit(Watch(ours=True))"]
    more = {"max_steps": STEPS, "result": "best", "directory": tmp_path}
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", **more)
    study.optimize(lgp.Program(command, workdir=str(Path(__file__).parents[2])), 1, progress=False)
    close(study.best.curve, list(enumerate(values, 1)))
    close(library.metric(library.load(study.best.directory, is_best=True)), study.best.value)


def test_the_best_model_meets_the_constraints_and_the_estimator_can_be_pickled():
    import xgboost

    library, models = framework("xgboost"), []

    def job():
        more = {"base_score": 0, "learning_rate": 0.25, "callbacks": [library.callback()]}
        model = xgboost.XGBRegressor(n_estimators=STEPS, n_jobs=1, **more)
        models.append(pickle.dumps(model.fit(X, X, eval_set=[(X, VALID)], verbose=False)))

    free, limited = (run(job, result="best", constraints=c) for c in ([], ["value >= 0.15"]))
    assert free.value < 0.15 <= limited.value
    close(library.metric(library.load(limited.directory, is_best=True)), limited.value)


def test_a_checkpoint_without_an_optimiser_is_refused():
    with pytest.raises(AssertionError, match="With save_only_model"):
        run(
            lambda: framework("transformers").fit(Watch(ours=True), save_only_model=True),
            stopping=rule(1, resumes=True),
        )


def test_the_trainers_own_search_takes_our_sampler_and_pruner(tmp_path):
    from lazygp_jax.integrations.optuna import LazyGPPruner, LazyGPSampler

    trainer = framework("transformers").trainer_for(tmp_path, save_strategy="no")
    trainer.eval_dataset = trainer.train_dataset
    best = trainer.hyperparameter_search(
        hp_space=lambda trial: {
            "learning_rate": trial.suggest_float("learning_rate", 1e-4, 1, log=True)
        },
        backend="optuna",
        n_trials=6,
        sampler=LazyGPSampler(seed=0),
        pruner=LazyGPPruner(12),
    )
    assert best.hyperparameters["learning_rate"] > 0.02
