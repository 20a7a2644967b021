"""Each callback on its real framework. A job gives its result after six steps at a rate."""

import os

import numpy as np
import pytest

import lazygp_jax as lgp

pytestmark = pytest.mark.slow
X = np.linspace(-1, 1, 32, dtype=np.float32)[:, None]


class Killed(KeyboardInterrupt):
    pass


def lightgbm(rate, tick):
    import lightgbm

    from lazygp_jax.integrations.lightgbm import LazyGPCallback

    data, callback = lightgbm.Dataset(X, X[:, 0], free_raw_data=False), LazyGPCallback()
    params = {"learning_rate": rate, "min_data_in_leaf": 2, "verbose": -1, "num_threads": 1}
    valid = [lightgbm.Dataset(X, X[:, 0], reference=data)]
    callbacks = [lambda env: tick(), callback]
    lightgbm.train(params, data, 6, valid, callbacks=callbacks, init_model=callback.checkpoint)


def xgboost(rate, tick):
    import xgboost

    from lazygp_jax.integrations.xgboost import LazyGPCallback

    class Tick(xgboost.callback.TrainingCallback):
        def before_iteration(self, *_):
            tick()

    callback = LazyGPCallback(6)
    model = xgboost.XGBRegressor(
        n_estimators=6, learning_rate=rate, n_jobs=1, callbacks=[Tick(), callback]
    )
    model.fit(X, X, eval_set=[(X, X)], verbose=False, xgb_model=callback.checkpoint)


def keras(rate, tick):
    os.environ.setdefault("KERAS_BACKEND", "jax")
    import keras

    from lazygp_jax.integrations.keras import LazyGPCallback

    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, kernel_initializer="zeros")])
    model.compile(keras.optimizers.SGD(rate, momentum=0.5), "mse")
    callbacks = [keras.callbacks.LambdaCallback(on_epoch_begin=lambda *_: tick()), LazyGPCallback()]
    model.fit(X, X, 16, 6, 0, callbacks, validation_data=(X, X), shuffle=False)


def lightning(rate, tick):
    import lightning
    import torch

    from lazygp_jax.integrations.lightning import LazyGPCallback

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.w = torch.nn.Parameter(torch.zeros(1))

        def on_train_epoch_start(self):
            tick()

        def training_step(self, x):
            return ((self.w * x - x) ** 2).mean()

        def validation_step(self, x):
            self.log("val_loss", self.training_step(x))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), rate, momentum=0.5)

    callback, data = LazyGPCallback(), torch.utils.data.DataLoader(X, 16)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=6, callbacks=[callback], **quiet)
    trainer.fit(Model(), data, data, ckpt_path=callback.checkpoint)


def trainer_for(rate, callbacks=(), **more):
    import torch
    import transformers

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.w = torch.nn.Parameter(torch.zeros(1))

        def forward(self, x, labels):
            return {"loss": ((self.w * x - labels) ** 2).mean()}

    data = [{"x": torch.tensor(x), "labels": torch.tensor(x)} for x in X]
    settings = {"num_train_epochs": 6, "eval_strategy": "epoch", "per_device_train_batch_size": 16}
    settings |= {"use_cpu": True, "report_to": [], "disable_tqdm": True, "learning_rate": rate}
    args = transformers.TrainingArguments("unused", **settings | more)
    return transformers.Trainer(
        model_init=lambda: Model(),
        args=args,
        train_dataset=data,
        eval_dataset=data,
        callbacks=list(callbacks),
    )


def transformers(rate, tick):
    import transformers

    from lazygp_jax.integrations.transformers import LazyGPCallback

    class Tick(transformers.TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step % 2 == 0:
                tick()

    callback = LazyGPCallback()
    trainer = trainer_for(
        rate, [Tick(), callback], eval_strategy="steps", eval_steps=2, eval_on_start=True
    )
    trainer.train(resume_from_checkpoint=callback.checkpoint)
    trainer.evaluate()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("job", [lightgbm, xgboost, keras, lightning, transformers])
def test_a_poor_run_is_stopped_and_a_killed_one_resumes(job, tmp_path, monkeypatch):
    from lazygp_jax.integrations import _reporting

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_reporting, "_SAVING_SHARE", np.inf)
    begun = []

    def tick():
        begun.append(lgp.current().id)
        if begun.count(2) == 4 and begun[-1] == 2:
            raise Killed

    def objective(params):
        try:
            job(params["rate"], tick)
        except SystemExit:  # as Lightning leaves on Ctrl-C
            raise Killed from None

    def poor_at_three(curve, history):
        return curve.params["rate"] < 0.01 and curve.steps[-1] == 3

    more = {"max_steps": 50, "stopping": poor_at_three, "resumable": True, "directory": "study"}
    study = lgp.Study({"rate": lgp.Float(1e-4, 1)}, direction="minimize", **more)
    for rate in (0.1, 0.001, 0.1):
        study.enqueue({"rate": rate})
    with pytest.raises(Killed):
        study.optimize(objective, 3, progress=False)
    study = lgp.Study.load("study", stopping=poor_at_three)
    study.optimize(objective, total_trials=3, progress=False)
    whole, poor, killed = study.trials
    assert [(t.state, t.step, t.total) for t in study.trials] == [
        ("complete", 6, 6),
        ("stopped", 3, 6),
        ("complete", 6, 6),
    ]
    assert begun == [0] * 6 + [1] * 3 + [2] * 7 and whole.value < whole.curve[0][1]
    np.testing.assert_allclose(killed.curve, whole.curve, rtol=0.05)

    begun.clear()  # outside a trial, no call goes on from another
    job(0.1, tick), job(0.1, tick)
    assert len(begun) == 12


def test_the_trainers_own_search_takes_our_sampler_and_pruner(tmp_path, monkeypatch):
    from lazygp_jax.integrations.optuna import LazyGPPruner, LazyGPSampler

    monkeypatch.chdir(tmp_path)
    best = trainer_for(0.1, save_strategy="no").hyperparameter_search(
        hp_space=lambda trial: {
            "learning_rate": trial.suggest_float("learning_rate", 1e-4, 1, log=True)
        },
        backend="optuna",
        n_trials=6,
        sampler=LazyGPSampler(seed=0),
        pruner=LazyGPPruner(12),
    )
    assert best.hyperparameters["learning_rate"] > 0.02
